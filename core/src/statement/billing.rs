//! Divides what a backend uses among its statements, and enters it in `usage`.
//!
//! What happens between statements must not fall on the next one. Sending a stored result belongs to
//! the statement that made it. A commit and its deferred triggers belong to the transaction's last
//! statement that wrote. The rest belongs to nobody.

use super::current::Current;
use super::meter::{Measured, Meter};
use super::usage_sampler::{Sampled, UsageSampler};
use super::{Backend, Server};
use crate::base::ids::ProcessId;
use crate::base::time::Nanos;
use crate::budgets::gate::{Account, Grant};
use crate::layout::Shared;
use crate::measure::description::Source;
use crate::measure::model::SHORT;
use crate::measure::process::Process;
use crate::measure::resources::{Resource, Use};
use crate::measure::usage::{Load, UsageEntry};

#[repr(C)]
pub(super) struct Billing {
    /// When the last statement ended.
    pub ended_at: Nanos,
    /// The last statement was not short, and what followed it has not been charged yet.
    pub is_owed: bool,
    pub has_writer: bool,
    pub meter: Meter,
    /// Postgres's counters at the end of the meter's batch, and when they were last read.
    pub batch_end: Use,
    read: Use,
    /// How much of `Process::workers` and `Process::handed_over` has been put down to some statement.
    workers: Use,
    handed_over: Use,
    /// The accounts of the transaction's last statement that wrote.
    writer: Vec<Account>,
    usage: UsageSampler,
}

impl Billing {
    pub fn new(process: ProcessId, now: Nanos) -> Self {
        let (batch_end, read, workers, handed_over, writer, usage) = Default::default();
        let (meter, is_owed, has_writer) =
            (Meter::new(now as u64 ^ u64::from(process) << 48), false, false);
        Self {
            ended_at: now,
            is_owed,
            has_writer,
            meter,
            batch_end,
            read,
            workers,
            handed_over,
            writer,
            usage,
        }
    }

    /// The WAL and reads since the last statement ended, or the last call.
    pub fn read_counters(&mut self, server: &Server<impl Backend>) -> Use {
        let total = server.backend.counters();
        self.usage.add_batch((self.batch_end - self.read).load_of(0));
        let new = total - self.batch_end;
        (self.read, self.batch_end) = (total, total);
        // Postgres adds what workers have reported already to these counters when they end.
        let repeated = new.min(server.me.handed_over.load() - self.handed_over);
        self.handed_over += repeated;
        new - repeated
    }

    pub fn has_news_of_workers(&self, me: &Process) -> bool {
        me.workers.load() != self.workers
    }

    pub fn read_workers(&mut self, me: &Process) -> Use {
        let total = me.workers.load();
        total - std::mem::replace(&mut self.workers, total)
    }

    /// Like `read_workers`, once the workers have ended.
    pub fn read_workers_finally(&mut self, me: &Process) -> Use {
        self.handed_over = me.handed_over.load();
        self.read_workers(me)
    }

    /// Settles the batch, and returns the use that is left over, but for the last `keep` of its CPU.
    pub fn flush(&mut self, server: &Server<impl Backend>, keep: Nanos, now: Nanos) -> Use {
        let measured = self.meter.flush(server.backend.cpu_clock() - keep, now, &server.gate());
        self.usage.add_batch(measured.batch);
        self.is_owed = false;
        self.read_counters(server).with(Resource::Cpu, measured.cpu)
    }

    /// Charges nobody for what has been used since the last statement ended.
    #[cold]
    pub fn discard(&mut self, server: &Server<impl Backend>) {
        self.flush(server, 0, server.backend.now());
        self.read_workers_finally(server.me);
    }

    /// For a statement that has just ended in a transaction that has written.
    #[inline(never)]
    pub fn note_writer(&mut self, current: &Current<impl Source>, grant: &Grant) {
        // A SELECT can write too, through a function. That shows only if it is the first to.
        let only_reads =
            current.cursor.is_some() || current.description.identity.command == "SELECT";
        if !(only_reads && self.has_writer) {
            self.writer.clear();
            self.writer.extend(grant.holds.iter().map(|hold| hold.account));
            self.has_writer = true;
        }
    }

    pub fn charge_commit(&mut self, server: &Server<impl Backend>, grant: &Grant) {
        if (self.is_owed || self.has_writer)
            && let now = server.backend.now()
            && (self.is_owed || now - self.ended_at >= SHORT)
        {
            let began = server.backend.message_arrived().max(self.ended_at);
            let used = self.flush(server, 0, now) + self.read_workers(server.me);
            let used = used.with(Resource::Wall, (now - began).max(used[Resource::Cpu]));
            // Deferred triggers that ran early are not to be counted again.
            self.ended_at = now;
            match self.has_writer {
                true => self.writer.iter().for_each(|it| server.charge(it, used, now)),
                false => grant.holds.iter().for_each(|it| server.charge(&it.account, used, now)),
            }
        }
    }

    /// Before the next statement of a transaction. What its own message has taken so far is left to it.
    #[cold]
    pub fn charge_last_statement(&mut self, server: &Server<impl Backend>, grant: &Grant) {
        let (now, arrived) = (server.backend.now(), server.backend.message_arrived());
        let keep = if arrived > self.ended_at { (now - arrived).max(0) } else { 0 };
        let used = self.flush(server, keep, now);
        let used = used.with(Resource::Wall, used[Resource::Cpu]);
        grant.holds.iter().for_each(|hold| server.charge(&hold.account, used, now));
    }

    /// Enters a statement that was just measured in `usage`, or keeps it for a later sample.
    pub fn enter_usage(
        &mut self,
        shared: &Shared,
        current: &mut Current<impl Source>,
        used: Use,
        measured: &Measured,
        now: Nanos,
    ) {
        let (load, may_wait) = match self.usage.add(used.load_of(1), measured, now) {
            Some(Sampled::Exact(load)) => (load, true),
            Some(Sampled::Sum(load)) => (load, false),
            None => return,
        };
        current.facts();
        if !self.write_usage(shared, current, load, may_wait, now) {
            self.usage.add_batch(load);
        }
    }

    /// Puts a load down to the statement whose facts were read last. Returns false if the table is
    /// busy and `may_wait` is false.
    pub fn write_usage(
        &mut self,
        shared: &Shared,
        current: &Current<impl Source>,
        load: Load,
        may_wait: bool,
        now: Nanos,
    ) -> bool {
        let facts = &current.classifier.session().facts;
        let entry = UsageEntry::new(facts, load, self.usage.busy_since(load, now), now);
        let lacks_query = shared.usage.try_with(may_wait, |usage, _| usage.add(&entry));
        if let Some(query_id) = facts.query_id.filter(|_| lacks_query == Some(true)) {
            let query = current.query();
            shared.usage.try_with(may_wait, |usage, _| usage.set_query(query_id, &query));
        }
        lacks_query.is_some()
    }

    /// At exit, what was never sampled is put down to the last statement whose tags were read.
    pub fn close(&mut self, server: &Server<impl Backend>, current: &Current<impl Source>) {
        self.discard(server);
        let load = self.usage.take_all();
        if load.statements > 0 {
            self.write_usage(server.shared, current, load, true, server.backend.now());
        }
    }
}
