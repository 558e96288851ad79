//! The way out: `finish` frees the slots, charges what was used, and teaches the model.

use super::meter::{Elapsed, Measured};
use super::usage_sampler::Entry;
use super::{Backend, Connection, Fault, Next, Phase, Severity};
use crate::model::{Cost, Ending, Observation};
use crate::shared::usage::Load;
use crate::time::{MILLISECOND, Nanos};
use std::sync::atomic::Ordering::Relaxed;

/// A statement with no budget and a smaller cost makes no new pattern.
const WORTH_LEARNING: Nanos = MILLISECOND;

const MOST_OVERHEAD_LEARNED: Nanos = MILLISECOND / 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Finished,
    /// The client may ask for more rows.
    Suspended,
    Failed,
}

impl<B: Backend> Connection<B> {
    /// Ends the running statement, if there is one.
    #[inline(always)]
    pub fn finish(&mut self, end: End) -> Next {
        if !matches!(self.phase, Phase::Running) {
            return Next::Run;
        }
        self.server.backend.disarm();
        self.server.backend.fail_if_told(Fault::Settle);
        self.phase = Phase::Idle;
        let (statement, now) = (&self.statement, self.server.backend.now());
        let ran = (now - statement.started).max(0);
        let elapsed = Elapsed { wall: statement.before.wall + ran, ..statement.before };
        if end != End::Failed && statement.may_defer && self.meter.can_defer(elapsed, now) {
            self.meter.defer(&self.grant.holds, &statement.subject, elapsed.wall);
        } else {
            self.measure(end, elapsed, now);
        }
        (self.ended_at, self.seen) = (now, now);
        self.server.gate().release(&mut self.grant);
        if self.server.backend.has_written() {
            self.note_writer();
        }
        match &self.grant.warn_after {
            Some(cutoff) if ran > cutoff.after => {
                self.tell_at_end(cutoff.objection(&self.server.policy, ran), Severity::Warning)
            }
            _ => Next::Run,
        }
    }

    /// Ends a statement that an error interrupted, in whatever phase.
    #[inline]
    pub fn abandon(&mut self) {
        match self.phase {
            Phase::Idle => {}
            Phase::Running => self.fail(),
            Phase::Planning { .. }
            | Phase::Delayed { .. }
            | Phase::Queued
            | Phase::Refused { .. } => self.withdraw(),
        }
    }

    #[cold]
    fn fail(&mut self) {
        // A warning is counted and listed, but an abort is no time to tell the client.
        let _unsent = self.finish(End::Failed);
    }

    #[inline(never)]
    fn measure(&mut self, end: End, elapsed: Elapsed, now: Nanos) {
        let (cpu_clock, wall) = (self.read_cpu_clock(), elapsed.wall);
        let gate = self.server.gate();
        let measured = self.meter.measure(elapsed, cpu_clock, now, &gate);
        let workers = self.server.me.worker_cpu.swap(0, Relaxed);
        let used = Cost { cpu: measured.cpu + workers, wall };
        let goes_on = end == End::Suspended || self.statement.cursor.is_some();
        let mut still_reserved = Vec::new();
        for hold in &mut self.grant.holds {
            let used = used.by(hold.account.measure);
            let kept = goes_on.then(|| gate.left_to_reserve(hold, used, now)).flatten();
            let returned = std::mem::take(&mut hold.reserved) - kept.map_or(0, |it| it.amount);
            gate.settle(&hold.account, returned, used);
            still_reserved.extend(kept);
        }
        self.unsettled.is_owed = !measured.alike;
        self.enter_usage(used, &measured, now);

        let kind = match () {
            () if end == End::Failed => Ending::Failed,
            () if self.grant.is_probe => Ending::Probe,
            () if self.grant.holds.is_empty() && used.cpu.max(used.wall) < WORTH_LEARNING => {
                Ending::Trivial
            }
            () => Ending::Finished,
        };
        // What came before its planning is charged, but refusing the pattern would not save it.
        let used = Cost { cpu: used.cpu.min(2 * wall + MOST_OVERHEAD_LEARNED + workers), wall };
        let observation = Observation { subject: self.statement.subject, runs: 1, used, kind };
        match goes_on {
            true => self.keep_for_cursor(observation, still_reserved),
            false => self.learn(&observation, now, || self.query()),
        }
    }

    pub(super) fn read_cpu_clock(&mut self) -> Nanos {
        let cpu = self.server.backend.cpu_clock();
        self.server.me.cpu_settled.store(cpu, Relaxed);
        cpu
    }

    fn enter_usage(&mut self, cost: Cost, measured: &Measured, now: Nanos) {
        let (load, may_wait) =
            match self.usage.add(Load { statements: 1, cost, ..Load::default() }, measured, now) {
                Some(Entry::Exact(load)) => (load, true),
                Some(Entry::Sample(load)) => (load, false),
                None => return,
            };
        self.facts();
        if !self.write_usage(load, may_wait, now) {
            self.usage.add_batch(load);
        }
    }

    /// At exit, what was never sampled is put down to the last statement whose tags were read.
    pub(super) fn enter_remaining_usage(&mut self) {
        let load = self.usage.take_all();
        if load.statements > 0 {
            self.write_usage(load, true, self.server.backend.now());
        }
    }
}
