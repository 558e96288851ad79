//! The CPU that a backend spends between statements, which must not fall on the next one.
//!
//! Sending a stored result belongs to the statement that made it. A commit and its deferred triggers
//! belong to the transaction's last statement that wrote. The rest belongs to nobody.

use super::prelude::forget_planning;
use super::session::{self, Session};
use crate::pg::{clock, process};
use traffic_control_core::gate::Account;
use traffic_control_core::model::SHORT;
use traffic_control_core::time::Nanos;

/// The accounts of the statements that later CPU may belong to.
#[derive(Default)]
pub struct Tail {
    pub last: Vec<Account>,
    /// The last statement was not short, and what followed it has not been charged yet.
    pub is_owed: bool,
    writer: Vec<Account>,
    has_writer: bool,
    ended_at: Nanos,
}

impl Tail {
    /// Notes the statement that has just ended.
    #[inline]
    pub fn follow(
        &mut self,
        accounts: impl Iterator<Item = Account>,
        only_reads: bool,
        now: Nanos,
    ) {
        self.ended_at = now;
        self.last.clear();
        self.last.extend(accounts);
        // A SELECT can write too, through a function. That shows only if it is the first to.
        if !(only_reads && self.has_writer) && process::has_written() {
            self.writer.clone_from(&self.last);
            self.has_writer = true;
        }
    }
}

/// Charges nobody for the CPU since the last statement ended.
pub fn discard_cpu() {
    session::if_started(|session| {
        if session.governed {
            session.discard_cpu();
        }
    });
}

/// After deferred triggers have run early.
pub fn charge_writer() {
    forget_planning();
    session::if_started(Session::charge_commit);
}

/// Returns whether [`charge_commit`] must follow. The first commit, which ends the login, starts the
/// meter.
#[inline]
pub fn transaction_ended(failed: bool) -> bool {
    forget_planning();
    let end = |session: &mut Session| {
        let may_owe = session.governed && !failed;
        session.tail.has_writer &= may_owe;
        may_owe && (session.tail.is_owed || session.tail.has_writer)
    };
    session::if_started(end).unwrap_or_else(|| {
        let _starts_the_session = super::is_governing();
        false
    })
}

/// After the last of the work of a commit or a `ROLLBACK`.
#[inline]
pub fn charge_commit() {
    session::if_started(|session| {
        session.charge_commit();
        session.tail.has_writer = false;
    });
}

impl Session {
    /// Settles the batch, and returns the CPU that is left over, but for the last `keep` of it.
    fn flush(&mut self, keep: Nanos, now: Nanos) -> Nanos {
        let cpu_clock = self.read_clocks() - keep;
        let measured = self.meter.flush(cpu_clock, now, &self.context.gate());
        self.usage.add_batch(measured.batch);
        self.tail.is_owed = false;
        measured.cpu + self.take_worker_cpu()
    }

    pub fn discard_cpu(&mut self) {
        self.flush(0, clock::now());
        forget_planning();
    }

    /// Before the next statement of a transaction. What its own message has taken so far is left to it.
    #[cold]
    pub fn charge_last(&mut self) {
        let (now, arrived) = (clock::now(), self.message_arrived());
        let keep = if arrived > self.tail.ended_at { (now - arrived).max(0) } else { 0 };
        let cpu = self.flush(keep, now);
        self.charge(&self.tail.last, cpu, now);
    }

    #[inline]
    fn charge_commit(&mut self) {
        if self.governed
            && (self.tail.is_owed || self.tail.has_writer)
            && let now = clock::now()
            && (self.tail.is_owed || now - self.tail.ended_at >= SHORT)
        {
            let cpu = self.flush(0, now);
            let Tail { last, writer, has_writer, .. } = &self.tail;
            self.charge(if *has_writer { writer } else { last }, cpu, now);
        }
    }

    fn charge(&self, accounts: &[Account], cpu: Nanos, now: Nanos) {
        let gate = self.gate();
        for account in accounts {
            match self.context.is_outdated() {
                // By a rate that a reload has changed, a bucket's level would be far off.
                true => gate.settle(account, 0, cpu),
                false => gate.charge(account, cpu, now),
            }
        }
    }
}
