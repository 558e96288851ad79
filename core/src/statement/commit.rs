//! The CPU that a backend spends between statements, which must not fall on the next one.
//!
//! Sending a stored result belongs to the statement that made it. A commit and its deferred triggers
//! belong to the transaction's last statement that wrote. The rest belongs to nobody.

use super::{Backend, Connection};
use crate::gate::Account;
use crate::model::SHORT;
use crate::time::Nanos;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Default)]
pub(super) struct Unsettled {
    /// The last statement was not short, and what followed it has not been charged yet.
    pub is_owed: bool,
    has_writer: bool,
    writer: Vec<Account>,
}

impl<B: Backend> Connection<B> {
    /// For a statement that has just ended in a transaction that has written.
    #[inline(never)]
    pub(super) fn note_writer(&mut self) {
        let statement = &self.statement;
        // A SELECT can write too, through a function. That shows only if it is the first to.
        let only_reads =
            statement.cursor.is_some() || statement.description.identity.command == "SELECT";
        if !(only_reads && self.unsettled.has_writer) {
            self.unsettled.writer.clear();
            self.unsettled.writer.extend(self.grant.holds.iter().map(|hold| hold.account));
            self.unsettled.has_writer = true;
        }
    }

    /// Returns whether [`Self::committed`] must follow.
    #[inline]
    pub fn transaction_ended(&mut self, failed: bool) -> bool {
        self.preparing.wall = 0;
        self.server.me.transaction.end();
        let may_owe = self.is_governed && !failed;
        self.unsettled.has_writer &= may_owe;
        may_owe && (self.unsettled.is_owed || self.unsettled.has_writer)
    }

    /// After the last of the work of a commit or a `ROLLBACK`.
    #[inline]
    pub fn committed(&mut self) {
        self.charge_commit();
        self.unsettled.has_writer = false;
    }

    /// Also for deferred triggers that have run early.
    pub fn charge_commit(&mut self) {
        let Unsettled { is_owed, has_writer, .. } = self.unsettled;
        if self.is_governed
            && (is_owed || has_writer)
            && let now = self.server.backend.now()
            && (is_owed || now - self.ended_at >= SHORT)
        {
            let cpu = self.flush(0, now);
            match has_writer {
                true => self.charge(self.unsettled.writer.iter(), cpu, now),
                false => self.charge(self.grant.holds.iter().map(|it| &it.account), cpu, now),
            }
        }
    }

    /// Before the next statement of a transaction. What its own message has taken so far is left to it.
    #[cold]
    pub(super) fn charge_last_statement(&mut self) {
        let (now, arrived) = (self.server.backend.now(), self.server.backend.message_arrived());
        let keep = if arrived > self.ended_at { (now - arrived).max(0) } else { 0 };
        let cpu = self.flush(keep, now);
        self.charge(self.grant.holds.iter().map(|hold| &hold.account), cpu, now);
    }

    /// Charges nobody for the CPU since the last statement ended.
    #[cold]
    pub fn discard_cpu(&mut self) {
        if self.is_governed {
            self.flush(0, self.server.backend.now());
            self.preparing.wall = 0;
        }
    }

    /// Settles the batch, and returns the CPU that is left over, but for the last `keep` of it.
    pub(super) fn flush(&mut self, keep: Nanos, now: Nanos) -> Nanos {
        let cpu_clock = self.read_cpu_clock() - keep;
        let measured = self.meter.flush(cpu_clock, now, &self.server.gate());
        self.usage.add_batch(measured.batch);
        self.unsettled.is_owed = false;
        measured.cpu + self.server.me.worker_cpu.swap(0, Relaxed)
    }

    fn charge<'a>(&self, accounts: impl Iterator<Item = &'a Account>, cpu: Nanos, now: Nanos) {
        let gate = self.server.gate();
        for account in accounts {
            match self.server.has_newer_policy() {
                // By a rate that a reload has changed, a bucket's level would be far off.
                true => gate.settle(account, 0, cpu),
                false => gate.charge(account, cpu, now),
            }
        }
    }
}
