//! The CPU that a backend spends between statements, which must not fall on the next one.
//!
//! Sending a stored result belongs to the statement that made it. A commit and its deferred triggers
//! belong to the transaction's last statement that wrote. The rest belongs to nobody.

use super::{Backend, Connection, Phase};
use crate::gate::Account;
use crate::model::SHORT;
use crate::resources::{Resource, Use};
use crate::time::Nanos;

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
        self.server.me.transaction.end();
        self.forget_planning();
        self.prefetch.is_due.set(self.is_governed);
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
            let began = self.server.backend.message_arrived().max(self.ended_at);
            let used = self.flush(0, now) + self.read_workers();
            let used = used.with(Resource::Wall, (now - began).max(used[Resource::Cpu]));
            // Deferred triggers that ran early are not to be counted again.
            self.ended_at = now;
            match has_writer {
                true => self.charge(self.unsettled.writer.iter(), used, now),
                false => self.charge(self.grant.holds.iter().map(|it| &it.account), used, now),
            }
        }
    }

    /// Before the next statement of a transaction. What its own message has taken so far is left to it.
    #[cold]
    pub(super) fn charge_last_statement(&mut self) {
        let (now, arrived) = (self.server.backend.now(), self.server.backend.message_arrived());
        let keep = if arrived > self.ended_at { (now - arrived).max(0) } else { 0 };
        let used = self.flush(keep, now);
        let used = used.with(Resource::Wall, used[Resource::Cpu]);
        self.charge(self.grant.holds.iter().map(|hold| &hold.account), used, now);
    }

    /// Charges nobody for the CPU since the last statement ended.
    #[cold]
    pub fn discard_cpu(&mut self) {
        if self.is_governed {
            self.discard_use();
            self.forget_planning();
        }
    }

    pub(super) fn discard_use(&mut self) {
        self.flush(0, self.server.backend.now());
        self.read_workers();
        self.marks.handed_over = self.server.me.handed_over.load();
    }

    /// For a statement that was planned and will not run.
    #[inline]
    fn forget_planning(&mut self) {
        self.preparing.wall = 0;
        if self.progress.has_begun && matches!(self.phase, Phase::Idle) {
            std::hint::cold_path();
            self.progress = Default::default();
        }
    }

    /// Settles the batch, and returns the use that is left over, but for the last `keep` of its CPU.
    pub(super) fn flush(&mut self, keep: Nanos, now: Nanos) -> Use {
        let cpu_clock = self.server.backend.cpu_clock() - keep;
        let measured = self.meter.flush(cpu_clock, now, &self.server.gate());
        self.usage.add_batch(measured.batch);
        self.unsettled.is_owed = false;
        self.read_counters().with(Resource::Cpu, measured.cpu)
    }

    fn charge<'a>(&self, accounts: impl Iterator<Item = &'a Account>, used: Use, now: Nanos) {
        accounts.for_each(|account| self.server.charge(account, used, now));
    }
}
