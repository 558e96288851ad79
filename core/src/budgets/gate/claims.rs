//! The budgets that apply to a statement, and where their buckets were last found.

use crate::base::drain::Drain;
use crate::base::ids::{BucketRef, BudgetId};
use crate::base::time::{Nanos, UnixMicros};
use crate::policy::config::{Measure, Mode, Priority};
use crate::policy::rules::{Facts, Matches};
use crate::policy::{LiveBudget, Policy};
use std::cell::Cell;

/// It has a copy of what every admission needs of the budget, which would be on six cache lines.
pub(super) struct Claim {
    /// A position in the policy.
    pub budget: usize,
    pub id: BudgetId,
    pub is_enforced: bool,
    pub warns_when_near: bool,
    pub measure: Measure,
    pub slots: u32,
    pub burst: Option<Nanos>,
    pub drain: Drain,
    pub cancel_after: Nanos,
    pub bucket: Cell<Option<BucketRef>>,
    pub passed: Cell<Passed>,
}

/// Until then, no limit objects to an estimate up to this one, if its bucket has room for it.
#[derive(Clone, Copy)]
pub(super) struct Passed {
    pub estimate: Nanos,
    pub until: Nanos,
}

impl Claim {
    fn new(position: usize, budget: &LiveBudget) -> Self {
        let is_enforced = budget.spec.mode == Mode::Enforce;
        Self {
            budget: position,
            id: budget.id,
            is_enforced,
            warns_when_near: is_enforced && budget.spec.warning_threshold.is_some(),
            measure: budget.spec.measure,
            slots: budget.spec.max_concurrency.unwrap_or(u32::MAX),
            burst: budget.burst,
            drain: budget.drain,
            cancel_after: budget.spec.cancel_after,
            bucket: Cell::default(),
            passed: Cell::new(Passed { estimate: 0, until: Nanos::MIN }),
        }
    }
}

/// Valid for one policy. Reusing one avoids allocation.
#[derive(Default)]
#[repr(C)]
pub struct Claims {
    /// Those that are enforced come first.
    pub(super) list: Vec<Claim>,
    pub has_session_throttle: bool,
    /// That, or some budget has `max_blocking` or `max_transaction_age`.
    pub is_unusual: bool,
    /// Even a short statement needs a checkpoint: it has a rate to keep, or low priority.
    pub starts_with_checkpoint: bool,
    pub has_rate: bool,
    pub limits_concurrency: bool,
    /// With the position of the budget that gives it.
    pub priority: Option<(Priority, usize)>,
    matches: Matches,
}

impl Claims {
    pub fn find(&mut self, policy: &Policy, facts: &Facts, date: UnixMicros) {
        self.clear();
        policy.rules.find(facts, date, &mut self.matches);
        for is_enforced in [true, false] {
            for matched in self.matches.iter() {
                let spec = &policy.budgets[matched.budget].spec;
                if (spec.mode == Mode::Enforce) == is_enforced {
                    self.list.push(Claim::new(matched.budget, &policy.budgets[matched.budget]));
                    self.has_session_throttle |= spec.session_throttle.is_some();
                    self.is_unusual |= self.has_session_throttle
                        || spec.max_blocking.or(spec.max_transaction_age).is_some();
                    self.has_rate |= spec.rates() != [None; 2];
                    self.limits_concurrency |= is_enforced && spec.max_concurrency.is_some();
                }
            }
        }
        // One that is set comes before one that is implied.
        let priorities = self.enforced().filter_map(|claim| {
            let spec = &policy.budgets[claim.budget].spec;
            Some((spec.priority.is_none(), spec.implied_priority()?, claim.budget))
        });
        self.priority = priorities.min().map(|(_, priority, budget)| (priority, budget));
        self.starts_with_checkpoint =
            self.has_rate || matches!(self.priority, Some((Priority::Low, _)));
    }

    pub fn clear(&mut self) {
        self.matches.clear();
        self.list.clear();
        (self.has_session_throttle, self.is_unusual) = (false, false);
        (self.starts_with_checkpoint, self.has_rate) = (false, false);
        (self.limits_concurrency, self.priority) = (false, None);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    #[inline]
    pub fn matches(&self) -> &Matches {
        &self.matches
    }

    /// The statement's value for the `each` key of the budget at this position.
    pub fn key(&self, budget: usize) -> Option<&str> {
        self.matches.iter().find(|matched| matched.budget == budget)?.key
    }

    /// Its budgets, and their buckets as far as they have been found.
    pub fn buckets(&self) -> impl Iterator<Item = (BudgetId, Option<BucketRef>)> {
        self.list.iter().map(|claim| (claim.id, claim.bucket.get()))
    }

    /// Names the bucket that it shares turns with: one with a key, if it has any.
    pub fn workload(&self, policy: &Policy) -> Option<u64> {
        let budgets = || self.enforced().map(|claim| claim.budget);
        let keyed = budgets().find(|&budget| self.key(budget).is_some());
        let budget = keyed.or(self.priority.map(|it| it.1)).or_else(|| budgets().next())?;
        let key = self.key(budget).unwrap_or_default();
        Some(xxhash_rust::xxh3::xxh3_64_with_seed(key.as_bytes(), policy.budgets[budget].id.0))
    }

    pub(super) fn enforced(&self) -> impl Iterator<Item = &Claim> {
        self.list.iter().take_while(|claim| claim.is_enforced)
    }
}
