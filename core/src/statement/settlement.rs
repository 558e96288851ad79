//! The way out: `finish` frees the slots, charges what was used, and teaches the model.

use super::meter::{Elapsed, Measured};
use super::running::Progress;
use super::usage_sampler::Entry;
use super::{Backend, Connection, Fault, Next, Phase, Severity, Statement};
use crate::model::{Cost, Ending, Observation};
use crate::resources::{Resource, Use};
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
        let (statement, now) = (&self.statement, self.server.backend.now());
        let mut elapsed = self.elapsed(now);
        if end != End::Failed
            && statement.may_defer
            && self.meter.can_defer(elapsed, self.ended_at, now)
        {
            self.meter.defer(&self.grant.holds, &statement.subject, elapsed.wall);
            self.marks.batch_end = self.server.backend.counters();
            self.server.me.short_statement_at.store(now, Relaxed);
        } else {
            std::hint::cold_path();
            elapsed = self.measure(end, now);
        }
        (self.phase, self.ended_at, self.seen) = (Phase::Idle, now, now);
        self.server.me.since.store(0, Relaxed);
        self.server.gate().release(&mut self.grant);
        if self.server.backend.has_written() {
            self.note_writer();
        }
        match self.grant.warn_after.is_some() || self.progress.warning.is_some() {
            true => self.end_with_warning(elapsed),
            false => Next::Run,
        }
    }

    #[cold]
    #[inline(never)]
    fn end_with_warning(&mut self, elapsed: Elapsed) -> Next {
        match &self.grant.warn_after {
            Some(cutoff) if elapsed.wall > cutoff.after => self.tell_at_end(
                cutoff.objection(&self.server.policy, elapsed.wall),
                Severity::Warning,
            ),
            _ => self.progress.warning.take().map_or(Next::Run, Next::Tell),
        }
    }

    /// Without the time that it was held back.
    #[inline(always)]
    pub(super) fn elapsed(&self, now: Nanos) -> Elapsed {
        let Statement { before, started, .. } = self.statement;
        Elapsed { wall: before.wall + (now - started).max(0), ..before }
    }

    /// Ends a statement that an error interrupted, in whatever phase.
    #[inline]
    pub fn abandon(&mut self) {
        match self.phase {
            Phase::Idle => {}
            Phase::Running => self.fail(),
            Phase::Planning | Phase::Delayed { .. } | Phase::Queued | Phase::Refused { .. } => {
                self.withdraw()
            }
        }
    }

    #[cold]
    fn fail(&mut self) {
        // A warning is counted and listed, but an abort is no time to tell the client.
        let _unsent = self.finish(End::Failed);
        self.progress.warning = None;
    }

    #[inline(never)]
    fn measure(&mut self, end: End, now: Nanos) -> Elapsed {
        let was_followed = self.progress.has_begun;
        if was_followed {
            self.stop_following(now);
        }
        let (elapsed, cpu_clock) = (self.elapsed(now), self.server.backend.cpu_clock());
        let Progress { used: earlier, entered, warning, .. } = std::mem::take(&mut self.progress);
        self.progress.warning = warning;
        let (counted, workers) = (self.read_counters(), self.read_workers());
        self.marks.handed_over = self.server.me.handed_over.load();
        let gate = self.server.gate();
        let measured = match earlier == Use::default() {
            true => self.meter.measure(elapsed, cpu_clock, now, &gate),
            false => self.meter.flush(cpu_clock, now, &gate),
        };
        let wall = elapsed.wall - earlier[Resource::Wall];
        let rest = counted.with(Resource::Cpu, measured.cpu).with(Resource::Wall, wall) + workers;
        let goes_on = end == End::Suspended || self.statement.cursor.is_some();
        let mut still_reserved = Vec::new();
        for hold in &mut self.grant.holds {
            let resource = hold.account.measure.into();
            let kept = goes_on.then(|| gate.left_to_reserve(hold, rest[resource], now)).flatten();
            let returned = std::mem::take(&mut hold.reserved) - kept.map_or(0, |it| it.amount);
            gate.settle(&hold.account, returned, rest[resource]);
            if self.classifier.claims().has_rate {
                self.server.charge(&hold.account, rest.with(resource, 0), now);
            }
            still_reserved.extend(kept);
        }
        if self.classifier.claims().has_rate {
            self.server.shared.fixed.last_use.record(self.rated_query(), earlier + rest);
        }
        self.unsettled.is_owed = !measured.alike;
        self.note_what_to_prefetch();
        self.enter_usage(earlier + rest - entered, &measured, now);

        let used = (earlier + rest).cost();
        if used.cpu >= self.server.policy.settings.long_statement {
            self.long_plan_cost = if self.has_turns { -1.0 } else { f64::INFINITY };
        } else if !self.classifier.claims().starts_with_checkpoint {
            self.server.me.short_statement_at.store(now, Relaxed);
        }
        let kind = match () {
            () if end == End::Failed => Ending::Failed,
            () if self.grant.is_probe => Ending::Probe,
            () if was_followed || !self.grant.holds.is_empty() => Ending::Finished,
            () if used.cpu.max(used.wall) < WORTH_LEARNING => Ending::Trivial,
            () => Ending::Finished,
        };
        // What came before its planning is charged, but refusing the pattern would not save it.
        let most = if was_followed { used.cpu } else { 2 * wall + MOST_OVERHEAD_LEARNED };
        let used = Cost { cpu: used.cpu.min(most + workers[Resource::Cpu]), ..used };
        let observation = Observation { subject: self.statement.subject, runs: 1, used, kind };
        match goes_on {
            true => self.keep_for_cursor(observation, still_reserved),
            false => self.learn(&observation, now, || self.query()),
        }
        elapsed
    }

    fn enter_usage(&mut self, used: Use, measured: &Measured, now: Nanos) {
        let (load, may_wait) = match self.usage.add(used.load_of(1), measured, now) {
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
