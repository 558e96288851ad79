//! Times the transactions that are in the way, from the watch.

use super::step_aside::GUARD_LIMIT;
use super::{Membership, Transaction, Witnesses, limit_of};
use crate::base::ids::ProcessId;
use crate::base::time::{MILLISECOND, Nanos};
use crate::measure::lock_waits::{LockSession, Waits};
use crate::policy::config::Mode;
use crate::policy::{GuardName, Policy};
use ahash::HashMap;

const SHORTEST_PERIOD: Nanos = 10 * MILLISECOND;
const LONGEST_PERIOD: Nanos = 100 * MILLISECOND;

#[derive(Clone, Default)]
pub struct Timekeeper {
    /// The policy from which `period` and `has_budgets` were derived.
    policy_version: Option<u64>,
    /// `None` while nothing limits blocking.
    period: Option<Nanos>,
    has_budgets: bool,
    next_look: Nanos,
    /// Since when a pid's transaction has been in the way at every look, by a bucket or the guard.
    since: HashMap<(i32, u32, Option<Membership>), Nanos>,
    /// Since when DDL has been queued ahead of a query. `None` once it has been told so.
    queued_since: HashMap<LockSession, Option<Nanos>>,
}

/// The inputs of one look at the locks.
pub struct Round<'a> {
    pub policy: &'a Policy,
    pub policy_version: u64,
    pub transactions: &'a [Transaction],
    pub now: Nanos,
}

impl Timekeeper {
    /// Returns when to come again. `look` gives the waits if one of them is at least that old, so
    /// that short ones cost no look at the lock table.
    pub fn tend(
        &mut self,
        round: &Round,
        look: impl FnOnce(Nanos) -> Waits,
        ask: impl FnMut(ProcessId),
    ) -> Option<Nanos> {
        if self.policy_version.replace(round.policy_version) != Some(round.policy_version) {
            self.follow(round.policy);
        }
        let period = self.period?;
        if round.now >= self.next_look {
            self.next_look = round.now + period;
            // With a `lock_timeout`, waiters come and go while their blocker stays.
            let waits = look(if self.since.is_empty() { period } else { 0 });
            let mut to_ask = self.judge(&waits, round);
            to_ask.extend(self.time_queued_ddl(&waits, round));
            to_ask.sort_unstable();
            to_ask.dedup();
            to_ask.into_iter().for_each(ask);
        }
        Some(self.next_look)
    }

    fn follow(&mut self, policy: &Policy) {
        let specs = policy.budgets.iter().map(|budget| &budget.spec);
        let specs = specs.filter(|spec| policy.settings.enabled && spec.mode != Mode::Off);
        let of_budgets = specs.filter_map(|spec| spec.max_blocking).min();
        let shortest = of_budgets.into_iter().chain(limit_of(None, policy).map(|it| it.1)).min();
        self.period = shortest.map(|limit| (limit / 4).clamp(SHORTEST_PERIOD, LONGEST_PERIOD));
        self.period = self.period.or(is_guard_on(policy).then_some(LONGEST_PERIOD));
        (self.has_budgets, self.next_look) = (of_budgets.is_some(), 0);
        if self.period.is_none() {
            self.since.clear();
        }
    }

    /// Tells DDL that has been queued ahead of a query for too long, so that it can report a lock
    /// that it did not foresee. Returns the processes to ask.
    fn time_queued_ddl(&mut self, waits: &Waits, round: &Round) -> Vec<ProcessId> {
        let &Round { policy, policy_version, transactions, now } = round;
        let witnesses = Witnesses { transactions, policy_version, presume: true };
        let (earlier, mut to_ask) = (std::mem::take(&mut self.queued_since), Vec::new());
        for session in waits.queued_ahead_of_queries(witnesses) {
            let mut since = earlier.get(&session).copied().unwrap_or(Some(now));
            if let Some(transaction) = witnesses.transaction_of(&session)
                && let Some(since) = since.take_if(|since| now - *since >= GUARD_LIMIT)
                && is_guard_on(policy)
            {
                transaction.set_overdue(None, session.transaction, now - since);
                to_ask.push(session.process);
            }
            self.queued_since.insert(session, since);
        }
        to_ask
    }

    /// Times the holders that are in the way. Returns the processes to ask.
    fn judge(&mut self, waits: &Waits, round: &Round) -> Vec<ProcessId> {
        let &Round { policy, policy_version, transactions, now } = round;
        let witnesses = Witnesses { transactions, policy_version, presume: true };
        let (mut blockers, mut to_ask) = (Vec::new(), Vec::<LockSession>::new());
        let is_silent = |session: &&LockSession| !witnesses.has_answered(session);
        if self.has_budgets {
            blockers = waits.blockers_in_budgets(witnesses);
            // The policy may be newer than their last statement.
            to_ask.extend(waits.holders().filter(is_silent));
        }
        let mut needs_witnesses = !blockers.is_empty();
        if limit_of(None, policy).is_some() {
            blockers.extend(waits.blockers_of_queries(witnesses, &[]));
        }
        let earlier = std::mem::take(&mut self.since);
        for blocker in blockers {
            let (session, by) = (blocker.holder.session, blocker.bucket);
            let Some((_, limit)) = limit_of(by, policy) else { continue };
            let key = (session.pid, session.transaction, by);
            let since = earlier.get(&key).copied().unwrap_or(now);
            self.since.insert(key, since);
            if by.is_none() && !blocker.holder.waits_for_its_client {
                continue;
            }
            needs_witnesses |= now - since >= limit / 2;
            if now - since < limit {
                self.next_look = self.next_look.min((since + limit).max(now + SHORTEST_PERIOD));
            } else if let Some(transaction) = witnesses.transaction_of(&session) {
                transaction.set_overdue(by, session.transaction, now - since);
                to_ask.push(session);
            }
        }
        if needs_witnesses {
            to_ask.extend(waits.waiters().filter(is_silent));
        }
        to_ask.iter().filter(|it| it.is_client).map(|it| it.process).collect()
    }
}

fn is_guard_on(policy: &Policy) -> bool {
    policy.settings.protect.mode(GuardName::Locks) != Mode::Off
}
