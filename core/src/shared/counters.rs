//! What each budget has done, and the little state that belongs to a budget rather than a bucket.

use super::ProcessId;
use super::events::Outcome;
use crate::health::release::Release;
use crate::log_limit::LogLimit;
use crate::policy::{BUDGET_SLOTS, BudgetId};
use crate::time::{MICROSECOND, Nanos};
use bytemuck::Zeroable;
use std::ptr::from_ref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};

/// Copies of the counters that every statement writes, so that backends seldom share a line.
const STRIPES: usize = 16;

#[derive(Zeroable)]
struct Stripe {
    admitted: AtomicU64,
    used: AtomicI64,
}

/// The counters that only unusual outcomes write.
#[derive(Zeroable)]
pub struct Outcomes {
    pub refused: AtomicU64,
    pub warned: AtomicU64,
    pub cancelled: AtomicU64,
    pub admitted_over_limit: AtomicU64,
    pub waited_micros: AtomicU64,
    pub paused: AtomicU64,
    pub paused_micros: AtomicU64,
    pub log: LogLimit,
    pub release: Release,
}

impl Outcomes {
    pub fn count(&self, outcome: Outcome) {
        let counter = match outcome {
            Outcome::Refused => &self.refused,
            Outcome::Warned => &self.warned,
            Outcome::Cancelled => &self.cancelled,
            Outcome::Paused | Outcome::SteppedAside => return,
        };
        counter.fetch_add(1, Relaxed);
    }
}

#[derive(Zeroable)]
pub struct Counters {
    owners: [AtomicU64; BUDGET_SLOTS],
    outcomes: [Outcomes; BUDGET_SLOTS],
    stripes: [[Stripe; BUDGET_SLOTS]; STRIPES],
}

/// Use is summed in these, since nanoseconds would overflow on a large server within a year.
const USE_UNIT: Nanos = 32;

impl Counters {
    /// Gives a budget its slot, which starts from zero unless it already had it.
    pub fn adopt(&self, budget: BudgetId) {
        if self.owners[budget.slot()].swap(budget.0, Relaxed) != budget.0 {
            self.clear(budget);
        }
    }

    pub fn clear(&self, budget: BudgetId) {
        let outcomes = &self.outcomes[budget.slot()];
        outcomes.refused.store(0, Relaxed);
        outcomes.warned.store(0, Relaxed);
        outcomes.cancelled.store(0, Relaxed);
        outcomes.admitted_over_limit.store(0, Relaxed);
        outcomes.waited_micros.store(0, Relaxed);
        outcomes.paused.store(0, Relaxed);
        outcomes.paused_micros.store(0, Relaxed);
        for stripe in self.stripes_of(budget) {
            stripe.admitted.store(0, Relaxed);
            stripe.used.store(0, Relaxed);
        }
    }

    /// False for a budget that a reload removed, once another has its slot.
    #[inline]
    fn is_current(&self, budget: BudgetId) -> bool {
        self.owners[budget.slot()].load(Relaxed) == budget.0
    }

    pub fn outcomes(&self, budget: BudgetId) -> Option<&Outcomes> {
        (self.is_current(budget)).then(|| &self.outcomes[budget.slot()])
    }

    #[inline(always)]
    fn stripe(&self, budget: BudgetId, process: ProcessId) -> Option<&Stripe> {
        (self.is_current(budget)).then(|| &self.stripes[process as usize % STRIPES][budget.slot()])
    }

    pub fn count_wait(&self, budget: BudgetId, waited: Nanos) {
        if let Some(outcomes) = self.outcomes(budget) {
            outcomes.waited_micros.fetch_add((waited.max(0) / MICROSECOND) as u64, Relaxed);
        }
    }

    fn stripes_of(&self, budget: BudgetId) -> impl Iterator<Item = &Stripe> {
        self.stripes.iter().map(move |all| &all[budget.slot()])
    }

    /// Of what counting an admission touches.
    pub fn addresses(&self, budget: BudgetId, process: ProcessId) -> [usize; 2] {
        let owner = from_ref(&self.owners[budget.slot()]).addr();
        [owner, self.stripe(budget, process).map_or(owner, |it| from_ref(it).addr())]
    }

    #[inline(always)]
    pub fn count_admission(&self, budget: BudgetId, process: ProcessId) {
        if let Some(stripe) = self.stripe(budget, process) {
            stripe.admitted.fetch_add(1, Relaxed);
        }
    }

    pub fn count_use(&self, budget: BudgetId, process: ProcessId, used: Nanos) {
        if let Some(stripe) = self.stripe(budget, process) {
            (stripe.used).fetch_add((used + USE_UNIT / 2) / USE_UNIT, Relaxed);
        }
    }

    pub fn admitted(&self, budget: BudgetId) -> u64 {
        let stripes = self.stripes_of(budget);
        stripes.map(|stripe| stripe.admitted.load(Relaxed)).sum()
    }

    pub fn used_millis(&self, budget: BudgetId) -> f64 {
        let stripes = self.stripes_of(budget);
        let units: i64 = stripes.map(|stripe| stripe.used.load(Relaxed)).sum();
        crate::time::as_millis(units) * USE_UNIT as f64
    }
}
