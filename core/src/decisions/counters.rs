//! Totals of what each budget and guard has done.

use super::log_limit::LogLimit;
use super::{Decider, Outcome};
use crate::base::ids::{BudgetId, ProcessId};
use crate::base::time::{MICROSECOND, Nanos, UnixMicros};
use crate::policy::{BUDGET_SLOTS, GuardName};
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use strum::EnumCount;

/// Copies of the counters that every statement writes, so that backends seldom share a line.
const STRIPES: usize = 16;

#[derive(Zeroable)]
struct Stripe {
    admitted: AtomicU64,
    used: AtomicI64,
}

/// The counters that only decisions write.
#[derive(Zeroable)]
pub struct Tally {
    outcomes: [AtomicU64; Outcome::COUNT],
    /// The date of the last decision, or zero.
    pub last_at: AtomicI64,
    pub admitted_over_limit: AtomicU64,
    pub waited_micros: AtomicU64,
    pub paused_micros: AtomicU64,
    pub log: LogLimit,
}

impl Tally {
    pub(super) fn count(&self, outcome: Outcome, at: UnixMicros) {
        self.outcomes[outcome as usize].fetch_add(1, Relaxed);
        self.last_at.store(at, Relaxed);
    }

    pub fn get(&self, outcome: Outcome) -> u64 {
        self.outcomes[outcome as usize].load(Relaxed)
    }

    /// All decisions but warnings.
    pub fn actions(&self) -> u64 {
        let all = self.outcomes.iter().enumerate();
        all.filter(|&(at, _)| at != Outcome::Warned as usize).map(|(_, it)| it.load(Relaxed)).sum()
    }

    fn clear(&self) {
        let others = [&self.admitted_over_limit, &self.waited_micros, &self.paused_micros];
        self.outcomes.iter().chain(others).for_each(|it| it.store(0, Relaxed));
        self.last_at.store(0, Relaxed);
    }
}

#[derive(Zeroable)]
pub struct Counters {
    owners: [AtomicU64; BUDGET_SLOTS],
    budgets: [Tally; BUDGET_SLOTS],
    guards: [Tally; GuardName::COUNT],
    /// The sampler must say how many messages were left out of the log.
    pub has_left_out_lines: AtomicBool,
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
        self.budgets[budget.slot()].clear();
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

    pub fn of(&self, decider: &Decider) -> Option<&Tally> {
        match *decider {
            Decider::Budget { id, .. } => self.of_budget(id),
            Decider::Guard(guard) => Some(self.of_guard(guard)),
        }
    }

    pub fn of_guard(&self, guard: GuardName) -> &Tally {
        &self.guards[guard as usize]
    }

    pub fn clear_guards(&self) {
        self.guards.iter().for_each(Tally::clear);
    }

    pub fn of_budget(&self, budget: BudgetId) -> Option<&Tally> {
        (self.is_current(budget)).then(|| &self.budgets[budget.slot()])
    }

    #[inline(always)]
    fn stripe(&self, budget: BudgetId, process: ProcessId) -> Option<&Stripe> {
        (self.is_current(budget)).then(|| &self.stripes[process as usize % STRIPES][budget.slot()])
    }

    pub fn count_wait(&self, budget: BudgetId, waited: Nanos) {
        if let Some(outcomes) = self.of_budget(budget) {
            outcomes.waited_micros.fetch_add((waited.max(0) / MICROSECOND) as u64, Relaxed);
        }
    }

    fn stripes_of(&self, budget: BudgetId) -> impl Iterator<Item = &Stripe> {
        self.stripes.iter().map(move |all| &all[budget.slot()])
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
        crate::base::time::as_millis(units) * USE_UNIT as f64
    }
}
