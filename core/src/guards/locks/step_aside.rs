//! When a statement that waits for table locks steps aside, and when it tries again.
//!
//! It stays in the queue until another session would gain by its leaving. A try is short if a holder
//! from the last try is still there. Otherwise each try is twice as long as the last, so that a table
//! whose readers overlap still gets its migration.

use super::{DdlChoice, Membership, Obstacle};
use crate::base::time::{MILLISECOND, Nanos, SECOND};
use crate::measure::lock_waits::Deadlock;
use crate::policy::config::Mode;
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
pub type TableOid = u32;
/// A transaction that holds a lock.
pub type HolderId = u64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BlockingLimit {
    /// `None` for the guard.
    pub bucket: Option<Membership>,
    pub max_blocking: Nanos,
    pub mode: Mode,
}

impl BlockingLimit {
    pub fn is_enforced(&self) -> bool {
        self.mode == Mode::Enforce
    }
}

/// The session's settings.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timeouts {
    pub lock: Option<Nanos>,
    pub deadlock: Nanos,
    /// `statement_timeout` or `transaction_timeout` is set.
    pub has_deadline: bool,
}

/// What a waiting statement sees.
#[derive(Clone, Debug, Default)]
pub struct Sight {
    /// All the limits that apply to it.
    pub limits: Vec<BlockingLimit>,
    /// Those of `limits` that protect a session which it keeps waiting.
    pub at_stake: Vec<BlockingLimit>,
    pub obstacle: Option<Obstacle>,
    pub deadlock: Option<Deadlock>,
    pub is_behind_autovacuum: bool,
    /// Another guard allows it no more time in the queue.
    pub is_urged: bool,
}

impl Sight {
    /// `None` if no limit is enforced, or if giving locks back would not end the deadlock.
    pub fn avoid_deadlock(&self) -> Option<DdlChoice> {
        let limit = self.limits.iter().find(|limit| limit.is_enforced())?;
        (self.deadlock != Some(Deadlock::Unavoidable)).then_some(DdlChoice::AvoidDeadlock(*limit))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LimitBreach {
    pub limit: BlockingLimit,
    pub blocked_for: Nanos,
}

#[derive(Clone, Debug, PartialEq)]
pub enum WaitStep {
    Stay,
    /// Do what `lock_timeout` does.
    TimeOut,
    /// Do what `deadlock_timeout` does, which also logs the wait and cancels an autovacuum.
    CheckForDeadlock,
    /// Report this, and stay in the queue.
    Tell(DdlChoice),
    Leave(DdlChoice),
}

/// The waits of one statement. Each try starts from its first lock.
#[derive(Default)]
pub struct Tries {
    timeouts: Timeouts,
    /// For each table: the time spent in its queue or aside from it, and whether Postgres has
    /// checked that wait for a deadlock.
    waited: HashMap<TableOid, (Nanos, bool)>,
    wait: Wait,
    blocking_since: Vec<(Option<Membership>, Nanos)>,
    /// How many tries have failed behind holders that were gone by the next try.
    doublings: u32,
    /// The holders that it stepped aside for and that are still there, and when it did.
    holders: (Vec<HolderId>, Nanos),
    stays_until: Nanos,
    has_told: bool,
}

/// The current wait, or the one that it stepped aside from.
#[derive(Clone, Copy, Default)]
struct Wait {
    table: TableOid,
    since: Nanos,
    /// How long earlier tries waited for this table.
    before: Nanos,
    was_ever_checked: bool,
    has_checked: bool,
}

impl Tries {
    pub fn new(timeouts: Timeouts) -> Self {
        Self { timeouts, ..Self::default() }
    }

    pub fn begin_waiting(&mut self, table: TableOid, now: Nanos) {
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

    pub fn look(&mut self, sight: &Sight, now: Nanos) -> WaitStep {
        let since = |limit: &BlockingLimit| {
            let known = self.blocking_since.iter().find(|(bucket, _)| *bucket == limit.bucket);
            (limit.bucket, known.map_or(now, |&(_, since)| since))
        };
        self.blocking_since = sight.at_stake.iter().map(since).collect();

        if sight.deadlock.is_some()
            && let Some(decision) = sight.avoid_deadlock()
        {
            return WaitStep::Leave(decision);
        }
        // In the first wait for a table, Postgres's own timers are right.
        let is_retry = self.wait.before > 0;
        self.wait.was_ever_checked |= now - self.wait.since >= self.timeouts.deadlock;
        if is_retry && self.timeouts.lock.is_some_and(|limit| self.total_wait(now) >= limit) {
            return WaitStep::TimeOut;
        }
        if is_retry && self.is_check_due(sight, now) {
            (self.wait.has_checked, self.wait.was_ever_checked) = (true, true);
            self.stays_until = now + SHORT_TRY;
            return WaitStep::CheckForDeadlock;
        }
        if now < self.stays_until {
            return WaitStep::Stay;
        }
        let breaches = (sight.at_stake.iter().zip(&self.blocking_since))
            .map(|(&limit, (_, since))| LimitBreach { limit, blocked_for: now - since })
            .filter(|it| sight.is_urged || it.blocked_for >= self.patience(it.limit));
        let Some(breach) = breaches.min_by_key(|it| !self.steps_aside_for(it.limit, sight)) else {
            return WaitStep::Stay;
        };
        match self.obstacle(breach.limit, sight) {
            None if breach.limit.is_enforced() => WaitStep::Leave(DdlChoice::StepAside(breach)),
            _ if std::mem::replace(&mut self.has_told, true) => WaitStep::Stay,
            None => WaitStep::Tell(DdlChoice::StepAside(breach)),
            Some(obstacle) => WaitStep::Tell(DdlChoice::Decline(breach, obstacle)),
        }
    }

    /// Whether it steps aside once it keeps others waiting, as things stand.
    pub fn will_step_aside(&self, sight: &Sight) -> bool {
        sight.limits.iter().any(|&limit| self.steps_aside_for(limit, sight))
    }

    fn steps_aside_for(&self, limit: BlockingLimit, sight: &Sight) -> bool {
        limit.is_enforced() && self.obstacle(limit, sight).is_none()
    }

    /// The guard must not make a statement time out. A budget's limit is the operator's choice, and
    /// holds whatever timeout the client sets.
    fn obstacle(&self, limit: BlockingLimit, sight: &Sight) -> Option<Obstacle> {
        let has_timeout = self.timeouts.lock.is_some() || self.timeouts.has_deadline;
        let timeout = (has_timeout && limit.bucket.is_none()).then_some(Obstacle::Timeout);
        sight.obstacle.clone().or(timeout)
    }

    /// Postgres checks a wait once. We check again behind an autovacuum, which can start between tries.
    fn is_check_due(&self, sight: &Sight, now: Nanos) -> bool {
        let is_for_autovacuum = sight.is_behind_autovacuum && sight.deadlock.is_none();
        !self.wait.has_checked
            && self.total_wait(now) >= self.timeouts.deadlock
            && (!self.wait.was_ever_checked || is_for_autovacuum)
    }

    fn patience(&self, limit: BlockingLimit) -> Nanos {
        let first = limit.max_blocking;
        match limit.mode {
            Mode::Enforce if !self.holders.0.is_empty() => first.min(SHORT_TRY),
            Mode::Enforce => first.saturating_mul(1 << self.doublings).min(LONGEST_TRY).max(first),
            _ => first,
        }
    }

    /// It has given its locks back. Returns when to try again, which is in time for either timeout.
    pub fn stepped_aside(&mut self, holders: Vec<HolderId>, now: Nanos) -> Nanos {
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
    pub fn try_again(&mut self, holders: &[HolderId], now: Nanos) {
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
