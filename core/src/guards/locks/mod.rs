//! The `locks` guard, and the budget key `max_blocking`: sessions that keep others waiting for a lock.
//!
//! DDL that waits for a table steps aside by itself. For other holders, the watch's [`Timekeeper`] times
//! each transaction that is in the way, and tells its backend when it is overdue. The backend acts only
//! if that is still its transaction, in the right state, and still in the way.

mod answer;
mod choice;
mod earlier_locks;
mod locking_statements;
pub mod step_aside;
mod timekeeper;
mod transaction;
mod waits;

pub use choice::{DdlChoice, LockWait, Obstacle};
pub use earlier_locks::LockedTable;
pub use locking_statements::LockingStatements;
pub use timekeeper::{Round, Timekeeper};
pub use transaction::{Membership, Transaction, limit_of};
pub use waits::Witnesses;

use super::{Client, Guard, Pausing, Question, Tick};
use crate::base::ids::ProcessId;
use crate::base::memory::SharedMemory;
use crate::base::time::{Nanos, as_millis};
use crate::budgets::limits::{Cause, Objection};
use crate::decisions::{Decision, Verb};
use crate::measure::lock_waits::{LockSource, LockWaiter};
use crate::policy::config::Mode;
use crate::policy::rules::Matches;
use crate::policy::{GuardName, Policy};
use step_aside::{BlockingLimit, GUARD_LIMIT, LimitBreach};

#[derive(Clone)]
pub struct LocksGuard {
    source: &'static dyn LockSource,
    /// By `ProcessId`.
    pub transactions: &'static [Transaction],
    /// The `each` value of each of the transaction's buckets, by position.
    keys: Vec<Option<String>>,
    /// Gives what the executor's hook has noted in this process.
    locking: fn() -> LockingStatements,
    record: answer::ActionsTaken,
    timekeeper: Timekeeper,
}

impl LocksGuard {
    pub fn new(
        memory: &mut impl SharedMemory,
        source: &'static dyn LockSource,
        locking: fn() -> LockingStatements,
    ) -> Self {
        let (keys, record, timekeeper) = Default::default();
        Self { source, transactions: memory.for_each_process(), keys, locking, record, timekeeper }
    }

    pub fn transaction(&self, process: ProcessId) -> &'static Transaction {
        &self.transactions[process as usize]
    }

    /// Makes the transaction a member of the buckets among `matches` that have `max_blocking`.
    fn join(&mut self, process: ProcessId, policy: &Policy, matches: &Matches, is_guess: bool) {
        for (bucket, key) in Membership::all_in(matches, policy) {
            if self.transaction(process).join(bucket, is_guess) {
                self.keys.push(key.map(str::to_owned));
            }
        }
    }

    /// The limits on how long this client's DDL may keep others waiting.
    pub fn limits(&self, client: &Client) -> Vec<BlockingLimit> {
        let mode = client.mode(GuardName::Locks);
        let guard = BlockingLimit { bucket: None, max_blocking: GUARD_LIMIT, mode };
        let budgets = self.transaction(client.process).buckets().filter_map(|bucket| {
            let (mode, max_blocking) = limit_of(Some(bucket), client.policy)?;
            Some(BlockingLimit { bucket: Some(bucket), max_blocking, mode })
        });
        budgets.chain((mode != Mode::Off).then_some(guard)).collect()
    }

    /// A budget does not protect its own sessions.
    pub fn protects(&self, limit: &BlockingLimit, waiter: &LockWaiter) -> bool {
        let theirs = self.transactions.get(waiter.session.process as usize);
        !limit.bucket.zip(theirs).is_some_and(|(bucket, theirs)| theirs.is_in(bucket))
    }

    pub fn announce(&self, client: &mut Client, choice: &DdlChoice, wait: &LockWait) {
        let LimitBreach { limit, blocked_for } = choice.breach();
        let verb =
            if matches!(choice, DdlChoice::Decline(..)) { Verb::Report } else { Verb::StepAside };
        let mut decision = self.decision(client, limit, verb, wait.held_up, blocked_for);
        if verb == Verb::Report && limit.bucket.is_none() {
            decision = decision.saying("left this statement in the lock queue");
        }
        client.decide(decision.explained(choice.detail(wait), choice.hint(wait)));
    }

    /// For a transaction that has kept `waiter` waiting past `limit`.
    fn decision(
        &self,
        client: &Client,
        limit: BlockingLimit,
        verb: Verb,
        waiter: i32,
        lasted: Nanos,
    ) -> Decision {
        let of_budget = limit.bucket.and_then(|bucket| {
            let budget = client.policy.budgets.iter().position(|it| it.id == bucket.budget)?;
            let key = self.keys.get(self.transaction(client.process).position_of(bucket)?)?;
            let objection = Objection::new(budget, Cause::Blocking { waiter, lasted });
            Some(objection.decide(client.policy, key.as_deref(), limit.mode, verb))
        });
        of_budget.unwrap_or_else(|| {
            Decision::by_guard(GuardName::Locks, limit.mode, verb)
                .measured(as_millis(lasted), as_millis(limit.max_blocking))
        })
    }
}

impl Guard for LocksGuard {
    fn at_admission(&mut self, client: &mut Client) {
        self.join(client.process, client.policy, client.claims.matches(), false);
    }

    /// A reload may have given the statement new budgets.
    fn at_checkpoint(&mut self, client: &mut Client, _: &mut Pausing) {
        if client.claims.is_unusual {
            self.at_admission(client);
        }
    }

    #[inline]
    fn at_transaction_end(&mut self, process: ProcessId) {
        if !self.keys.is_empty() {
            self.keys.clear();
            self.transaction(process).end();
        }
    }

    fn when_asked(&mut self, client: &mut Client, question: &Question) {
        self.answer(client, question);
    }

    fn at_exit(&mut self, process: ProcessId) {
        self.transaction(process).end();
        self.transaction(process).expect_to_step_aside(false);
    }

    fn on_tick(&mut self, tick: &mut Tick) {
        let Tick { policy, policy_version, now, .. } = *tick;
        let round = Round { policy, policy_version, transactions: self.transactions, now };
        let look = |age| self.source.waits(age);
        if let Some(next) = self.timekeeper.tend(&round, look, |process| tick.ask(process)) {
            tick.again_by(next);
        }
    }
}
