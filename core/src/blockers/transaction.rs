//! What a backend makes known of its transaction, for those that look at lock waits.

use crate::policy::{BudgetId, LiveBudget, Policy, stable_hash};
use crate::rules::Matches;
use crate::time::Nanos;
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// A transaction does not join more buckets than this.
const MOST_BUCKETS: usize = 16;

/// A bucket of a budget with `max_blocking`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Membership {
    pub budget: BudgetId,
    /// A hash of the value of its `each` key.
    pub key: u64,
}

impl Membership {
    /// Those among `matches`, each with the value of its `each` key.
    pub fn all_in<'a>(
        matches: &'a Matches,
        policy: &'a Policy,
    ) -> impl Iterator<Item = (Self, Option<&'a str>)> {
        matches.iter().filter_map(|matched| {
            let budget = &policy.budgets[matched.budget];
            budget.spec.max_blocking?;
            Some((Self { budget: budget.id, key: stable_hash(&matched.key) }, matched.key))
        })
    }

    /// Its budget and `max_blocking`, unless a reload has lifted that.
    pub fn limit(self, policy: &Policy) -> Option<(&LiveBudget, Nanos)> {
        let budget = policy.budget_with_id(self.budget)?;
        let is_on = policy.settings.enabled && budget.spec.mode != crate::config::Mode::Off;
        Some((budget, budget.spec.max_blocking.filter(|_| is_on)?))
    }
}

#[derive(Zeroable)]
struct Entry {
    budget: AtomicU64,
    key: AtomicU64,
}

/// Only its backend changes the buckets.
#[derive(Zeroable)]
#[repr(C)]
pub struct Transaction {
    count: AtomicUsize,
    entries: [Entry; MOST_BUCKETS],
}

impl Transaction {
    /// Those of all its statements so far.
    pub fn buckets(&self) -> impl Iterator<Item = Membership> {
        self.entries.iter().take(self.count.load(Acquire)).map(|entry| Membership {
            budget: BudgetId(entry.budget.load(Relaxed)),
            key: entry.key.load(Relaxed),
        })
    }

    pub fn is_in(&self, bucket: Membership) -> bool {
        self.buckets().any(|own| own == bucket)
    }

    /// Returns the bucket's position, if it is new.
    pub fn join(&self, bucket: Membership) -> Option<usize> {
        let count = self.count.load(Relaxed);
        let entry = self.entries.get(count).filter(|_| !self.is_in(bucket))?;
        entry.budget.store(bucket.budget.0, Relaxed);
        entry.key.store(bucket.key, Relaxed);
        self.count.store(count + 1, Release);
        Some(count)
    }

    #[inline]
    pub fn end(&self) {
        self.count.store(0, Relaxed);
    }
}
