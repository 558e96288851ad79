//! When a statement that waits for table locks steps aside, and when it tries again.
//!
//! It keeps its place until somebody would gain by its leaving. Behind a holder that was in its way
//! the last time, a try is short. Behind new ones each is twice as long as the last, so that a table
//! whose readers overlap still gets its migration.

use crate::blockers::Membership;
use crate::config::Mode;
use crate::time::{MILLISECOND, Nanos, SECOND};
use std::collections::HashMap;

/// How long the `locks` guard lets DDL keep others waiting.
pub const GUARD_LIMIT: Nanos = 200 * MILLISECOND;
/// How often a statement looks at who waits for it.
pub const LOOK_EVERY: Nanos = 10 * MILLISECOND;
const GAP: Nanos = SECOND;
const LONGEST_TRY: Nanos = 2 * SECOND;
/// Enough for short transactions to end, or for a cancelled autovacuum to go.
const SHORT_TRY: Nanos = 50 * MILLISECOND;

/// A table's oid.
pub type Table = u32;
/// A transaction that holds a lock.
pub type Holder = u64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limit {
    /// `None` for the guard.
    pub bucket: Option<Membership>,
    pub max_blocking: Nanos,
    pub mode: Mode,
}

/// The session's settings.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timeouts {
    pub lock: Option<Nanos>,
    pub deadlock: Nanos,
}

/// What a waiting statement sees.
#[derive(Clone, Debug, Default)]
pub struct Sight {
    /// The limits that protect someone who could go on if it stepped aside.
    pub at_stake: Vec<Limit>,
    /// Someone waits for a lock that its transaction had before.
    pub keeps_a_wanted_lock: bool,
    pub is_behind_autovacuum: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Breach {
    pub limit: Limit,
    pub blocked_for: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Stay,
    /// Do what `lock_timeout` does.
    TimeOut,
    /// Do what `deadlock_timeout` does, which also logs the wait and cancels an autovacuum.
    CheckForDeadlock,
    Warn(Breach),
    Aside(Breach),
}

/// The waits of one statement. Each try starts from its first lock.
#[derive(Default)]
pub struct Tries {
    timeouts: Timeouts,
    /// For each table, in its queue and in the gaps after stepping aside from that; and whether
    /// there has been a check for a deadlock.
    waited: HashMap<Table, (Nanos, bool)>,
    wait: Wait,
    blocking_since: Vec<(Option<Membership>, Nanos)>,
    /// How many tries have ended behind holders that then went soon.
    doublings: u32,
    /// Those in the way when it stepped aside, while any of them is left, and when that was.
    holders: (Vec<Holder>, Nanos),
    stays_until: Nanos,
    has_warned: bool,
}

/// The wait that goes on, or the one that it stepped aside from.
#[derive(Clone, Copy, Default)]
struct Wait {
    table: Table,
    since: Nanos,
    /// For this table, in earlier tries.
    before: Nanos,
    was_ever_checked: bool,
    has_checked: bool,
}

impl Tries {
    pub fn new(timeouts: Timeouts) -> Self {
        Self { timeouts, ..Self::default() }
    }

    pub fn begin_waiting(&mut self, table: Table, now: Nanos) {
        let (before, was_ever_checked) = self.waited.get(&table).copied().unwrap_or_default();
        self.wait = Wait { table, since: now, before, was_ever_checked, has_checked: false };
    }

    /// The lock was granted, or has to be asked for anew.
    pub fn end_waiting(&mut self, now: Nanos) {
        self.waited.insert(self.wait.table, (self.total_wait(now), self.wait.was_ever_checked));
    }

    fn total_wait(&self, now: Nanos) -> Nanos {
        self.wait.before + (now - self.wait.since)
    }

    pub fn look(&mut self, sight: &Sight, now: Nanos) -> Step {
        let since = |limit: &Limit| {
            let known = self.blocking_since.iter().find(|(bucket, _)| *bucket == limit.bucket);
            (limit.bucket, known.map_or(now, |&(_, since)| since))
        };
        self.blocking_since = sight.at_stake.iter().map(since).collect();

        // In the first wait for a table, Postgres's own timers are right.
        let is_retry = self.wait.before > 0;
        self.wait.was_ever_checked |= now - self.wait.since >= self.timeouts.deadlock;
        if is_retry && self.timeouts.lock.is_some_and(|limit| self.total_wait(now) >= limit) {
            return Step::TimeOut;
        }
        if is_retry && self.is_check_due(sight, now) {
            (self.wait.has_checked, self.wait.was_ever_checked) = (true, true);
            self.stays_until = now + SHORT_TRY;
            return Step::CheckForDeadlock;
        }
        if sight.keeps_a_wanted_lock || now < self.stays_until {
            return Step::Stay;
        }
        let breach = |mode| {
            (sight.at_stake.iter().zip(&self.blocking_since))
                .map(|(&limit, (_, since))| Breach { limit, blocked_for: now - since })
                .find(|it| it.limit.mode == mode && it.blocked_for >= self.patience(it.limit))
        };
        match (breach(Mode::Enforce), breach(Mode::Warn)) {
            (Some(breach), _) => Step::Aside(breach),
            (_, Some(breach)) if !self.has_warned => {
                self.has_warned = true;
                Step::Warn(breach)
            }
            _ => Step::Stay,
        }
    }

    /// Postgres checks once. But an autovacuum can start in a gap, where on stock it could not.
    fn is_check_due(&self, sight: &Sight, now: Nanos) -> bool {
        let is_for_autovacuum = sight.is_behind_autovacuum && !sight.keeps_a_wanted_lock;
        !self.wait.has_checked
            && self.total_wait(now) >= self.timeouts.deadlock
            && (!self.wait.was_ever_checked || is_for_autovacuum)
    }

    fn patience(&self, limit: Limit) -> Nanos {
        let first = limit.max_blocking;
        match limit.mode {
            Mode::Enforce if !self.holders.0.is_empty() => first.min(SHORT_TRY),
            Mode::Enforce => first.saturating_mul(1 << self.doublings).min(LONGEST_TRY).max(first),
            _ => first,
        }
    }

    /// It has given its locks back. Returns when to try again, which is in time for either timeout.
    pub fn stepped_aside(&mut self, holders: Vec<Holder>, now: Nanos) -> Nanos {
        self.blocking_since.clear();
        if self.holders.0.is_empty() {
            self.holders = (holders, now);
        }
        let waited = self.total_wait(now);
        let to_check = Some(self.timeouts.deadlock - waited).filter(|&left| left > 0);
        let to_last_try = self.timeouts.lock.map(|limit| (limit - waited - SHORT_TRY).max(0));
        now + [to_check, to_last_try].into_iter().flatten().fold(GAP, Nanos::min)
    }

    /// `holders` are those that are now in the way of the lock that it stepped aside from.
    pub fn try_again(&mut self, holders: &[Holder], now: Nanos) {
        self.end_waiting(now);
        let (known, since) = &mut self.holders;
        known.retain(|holder| holders.contains(holder));
        if known.is_empty() {
            self.doublings = (self.doublings + 1).min(31);
        } else if now - *since > LONGEST_TRY {
            // No try would have outlasted this holder.
            self.doublings = 0;
        }
    }
}
