//! What a backend makes known of its transaction, for those that look at lock waits.

use crate::base::hash::stable_hash;
use crate::base::ids::BudgetId;
use crate::base::time::Nanos;
use crate::measure::lock_waits::TimeInTransaction;
use crate::policy::config::Mode;
use crate::policy::rules::Matches;
use crate::policy::{GuardName, Policy};
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, AtomicUsize};

/// A transaction does not join more buckets than this.
const MOST_BUCKETS: usize = 16;
/// The `activity` view shows no more blockers than this.
const MOST_BLOCKERS: usize = 32;

/// A bucket of a budget with `max_blocking`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Membership {
    pub budget: BudgetId,
    /// A hash of the value of its `each` key.
    pub key: u64,
}

/// How long a transaction may be in the way by one of its buckets, or else by the guard.
pub fn limit_of(by: Option<Membership>, policy: &Policy) -> Option<(Mode, Nanos)> {
    let Some(bucket) = by else {
        let (mode, limit) =
            (policy.settings.protect.mode(GuardName::Locks), policy.settings.blocker_timeout);
        return (mode != Mode::Off && limit > 0).then_some((mode, limit));
    };
    let spec = &policy.budget_with_id(bucket.budget)?.spec;
    let is_on = policy.settings.enabled && spec.mode != Mode::Off;
    Some((spec.mode, spec.max_blocking.filter(|_| is_on)?))
}

impl Membership {
    /// The buckets with `max_blocking` among `matches`, each with the value of its `each` key.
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
}

#[derive(Zeroable)]
struct JoinedBucket {
    budget: AtomicU64,
    key: AtomicU64,
    /// It was matched before its statement was fully known. Nothing is stopped on a guess.
    is_guess: AtomicBool,
    overdue: TimeInTransaction,
}

impl JoinedBucket {
    fn bucket(&self) -> Membership {
        Membership { budget: BudgetId(self.budget.load(Relaxed)), key: self.key.load(Relaxed) }
    }
}

/// The timekeeper sets each `overdue`. The backend writes the rest.
#[derive(Zeroable)]
pub struct Transaction {
    count: AtomicUsize,
    runs_a_query: AtomicBool,
    /// The stamp of the session when it last answered.
    answered: AtomicU64,
    /// How long it has been in the way, once that is too long for the guard.
    overdue: TimeInTransaction,
    entries: [JoinedBucket; MOST_BUCKETS],
    /// The fingerprint of the `SELECT ... FOR UPDATE` that it ran when it last answered, or zero.
    locking_statement: AtomicU64,
    /// Its DDL is still taking its locks, and has stepped aside or will once it keeps others waiting.
    /// False in warn mode, for a lock that was not foreseen, and while there is an `Obstacle`.
    pub will_step_aside: AtomicBool,
    pub aside: Aside,
}

/// What the `activity` view shows of DDL, from when it first steps aside until it has its locks.
#[derive(Zeroable)]
pub struct Aside {
    is_aside: AtomicBool,
    is_for_a_budget: AtomicBool,
    count: AtomicUsize,
    blockers: [AtomicI32; MOST_BLOCKERS],
}

impl Aside {
    pub fn begin(&self, is_for_a_budget: bool) {
        self.is_for_a_budget.store(is_for_a_budget, Relaxed);
        self.is_aside.store(true, Release);
    }

    pub fn set_blockers(&self, pids: impl Iterator<Item = i32>) {
        let stored = self.blockers.iter().zip(pids).map(|(place, pid)| place.store(pid, Relaxed));
        self.count.store(stored.count(), Release);
    }

    /// The reason and the pids of the blockers, if it has stepped aside.
    pub fn read(&self) -> Option<(&'static str, Vec<i32>)> {
        self.is_aside.load(Acquire).then(|| {
            let reason = if self.is_for_a_budget.load(Relaxed) { "max_blocking" } else { "locks" };
            let blockers = self.blockers.iter().take(self.count.load(Acquire));
            (reason, blockers.map(|pid| pid.load(Relaxed)).collect())
        })
    }
}

impl Transaction {
    fn entries(&self) -> impl Iterator<Item = &JoinedBucket> {
        self.entries.iter().take(self.count.load(Acquire))
    }

    /// The buckets of all its statements so far, without guesses.
    pub fn buckets(&self) -> impl Iterator<Item = Membership> {
        self.entries().filter(|it| !it.is_guess.load(Relaxed)).map(JoinedBucket::bucket)
    }

    /// A guess counts here.
    pub fn is_in(&self, bucket: Membership) -> bool {
        self.position_of(bucket).is_some()
    }

    pub fn position_of(&self, bucket: Membership) -> Option<usize> {
        self.entries().position(|it| it.bucket() == bucket)
    }

    /// Returns whether the bucket is new.
    pub fn join(&self, bucket: Membership, is_guess: bool) -> bool {
        if let Some(known) = self.position_of(bucket) {
            let was_guess = &self.entries[known].is_guess;
            was_guess.store(is_guess && was_guess.load(Relaxed), Relaxed);
            return false;
        }
        let count = self.count.load(Relaxed);
        let Some(entry) = self.entries.get(count) else { return false };
        entry.budget.store(bucket.budget.0, Relaxed);
        entry.key.store(bucket.key, Relaxed);
        entry.is_guess.store(is_guess, Relaxed);
        self.count.store(count + 1, Release);
        true
    }

    pub fn end(&self) {
        self.count.store(0, Relaxed);
    }

    pub fn expect_to_step_aside(&self, will: bool) {
        self.will_step_aside.store(will, Relaxed);
        self.aside.is_aside.fetch_and(will, Relaxed);
    }

    pub fn answer(&self, stamp: u64, runs_a_query: bool, locking_statement: Option<u64>) {
        self.locking_statement.store(locking_statement.unwrap_or(0), Relaxed);
        self.runs_a_query.store(runs_a_query, Relaxed);
        self.answered.store(stamp, Release);
    }

    pub(super) fn has_answered(&self, stamp: u64) -> bool {
        self.answered.load(Acquire) == stamp
    }

    pub(super) fn runs_a_query(&self) -> bool {
        self.runs_a_query.load(Relaxed)
    }

    pub(super) fn locking_statement(&self) -> u64 {
        self.locking_statement.load(Relaxed)
    }

    /// `by` is one of its buckets, or `None` for the guard.
    pub(super) fn set_overdue(&self, by: Option<Membership>, transaction: u32, lasted: Nanos) {
        let entry = by.map(|bucket| self.entries().find(|it| it.bucket() == bucket));
        if let Some(overdue) = entry.map_or(Some(&self.overdue), |it| Some(&it?.overdue)) {
            overdue.set(transaction, lasted);
        }
    }

    pub fn take_overdue(&self, transaction: u32) -> Vec<(Option<Membership>, Nanos)> {
        let by_buckets = self.entries().map(|it| (Some(it.bucket()), &it.overdue));
        let all = by_buckets.chain([(None, &self.overdue)]);
        all.filter_map(|(by, overdue)| Some((by, overdue.take(transaction)?))).collect()
    }
}
