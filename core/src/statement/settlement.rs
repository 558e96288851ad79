//! The way out: `finish` frees the slots, charges what was used, and teaches the model.

use super::meter::Elapsed;
use super::running::Progress;
use super::{Alarm, Backend, Connection, Fault, Next, Phase};
use crate::base::time::{MILLISECOND, Nanos};
use crate::decisions::Verb;
use crate::guards::{Finished, GuardSet, Stage};
use crate::measure::model::{Cost, Ending, Observation};
use crate::measure::resources::{Resource, Use};
use crate::policy::config::Mode;
use std::sync::atomic::Ordering::Relaxed;

/// A statement with no budget and a smaller cost makes no new pattern.
const WORTH_LEARNING: Nanos = MILLISECOND;
/// The most CPU from outside planning and execution that a pattern learns of.
const MOST_OVERHEAD_LEARNED: Nanos = MILLISECOND / 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Finished,
    /// The client may ask for more rows.
    Suspended,
    Failed,
}

impl<B: Backend, G: GuardSet> Connection<B, G> {
    /// Ends the running statement, if there is one.
    #[inline(always)]
    pub fn finish(&mut self, end: End) -> Next {
        if self.phase.stage() != Stage::Running {
            return Next::Run;
        }
        self.server.backend.set_alarm(Alarm::Never);
        Fault::Settle.panic_if_injected(&self.server.backend);
        let (now, billing) = (self.server.backend.now(), &mut self.billing);
        let (mut elapsed, mut cpu) = (self.current.elapsed(now), None);
        if end != End::Failed
            && self.current.may_defer
            && billing.meter.can_defer(elapsed, billing.ended_at, now)
        {
            billing.meter.defer(&self.grant.holds, &self.current.subject, elapsed.wall);
            billing.batch_end = self.server.backend.counters();
            self.server.me.short_statement_at.store(now, Relaxed);
        } else {
            std::hint::cold_path();
            (elapsed, cpu) = self.measure(end, now);
        }
        (self.phase, self.billing.ended_at, self.seen) = (Phase::Idle, now, now);
        self.server.me.since.store(0, Relaxed);
        self.server.gate().release(&mut self.grant);
        if self.needs.every_finish {
            let (shared, subject, has_failed) =
                (self.server.shared, &self.current.subject, end == End::Failed);
            let finished = Finished {
                shared,
                subject,
                wall: elapsed.wall,
                total: now - self.current.arrived,
                cpu,
                has_failed,
                now,
            };
            self.guards.each(
                #[inline(always)]
                |guard| guard.at_finish(&finished),
            );
        }
        if self.server.backend.has_written() {
            self.billing.note_writer(&self.current, &self.grant);
        }
        match self.grant.warn_after.is_some() || self.progress.warning.is_some() {
            true => self.end_with_warning(elapsed.wall),
            false => Next::Run,
        }
    }

    #[cold]
    #[inline(never)]
    fn end_with_warning(&mut self, ran: Nanos) -> Next {
        self.notices.extend(self.progress.warning.take().map(|it| *it));
        match self.grant.warn_after.filter(|cutoff| ran > cutoff.after) {
            Some(cutoff) => self.current.tell(
                &self.server,
                cutoff.objection(&self.server.policy, ran),
                Mode::Warn,
                Verb::Stop,
            ),
            None => self.next_notice().unwrap_or(Next::Run),
        }
    }

    /// Ends a statement that an error interrupted, in whatever phase.
    #[inline]
    pub fn abandon(&mut self) {
        if !matches!(self.phase, Phase::Idle) {
            self.fail();
        }
    }

    #[cold]
    fn fail(&mut self) {
        if self.phase.stage() == Stage::Running {
            // A warning is counted and listed, but an abort is no time to tell the client.
            let _unsent = self.finish(End::Failed);
        } else {
            self.end_planning();
            if let Phase::Delayed { budget: Some(_), .. } = self.phase {
                self.waiting.throttle_windows.withdraw();
            }
            self.phase.count_delay(self.server.shared, self.server.backend.now());
            self.give_up();
        }
        self.notices.clear();
    }

    /// Settles a statement that is measured alone. Returns its time and its CPU.
    #[inline(never)]
    fn measure(&mut self, end: End, now: Nanos) -> (Elapsed, Option<Nanos>) {
        let had_checkpoints = self.progress.has_begun;
        if had_checkpoints {
            self.stop_checkpoints(now);
        }
        let Self { server, current, billing, .. } = self;
        let (elapsed, cpu_clock, gate) =
            (current.elapsed(now), server.backend.cpu_clock(), server.gate());
        let Progress { used: earlier, entered, warning, .. } = std::mem::take(&mut self.progress);
        self.progress.warning = warning;
        let (counted, workers) =
            (billing.read_counters(server), billing.read_workers_finally(server.me));
        let measured = match earlier == Use::default() {
            true => billing.meter.measure(elapsed, cpu_clock, now, &gate),
            false => billing.meter.flush(cpu_clock, now, &gate),
        };
        let wall = elapsed.wall - earlier[Resource::Wall];
        let rest = counted.with(Resource::Cpu, measured.cpu).with(Resource::Wall, wall) + workers;
        let goes_on = end == End::Suspended || current.cursor.is_some();
        let mut still_reserved = Vec::new();
        for hold in &mut self.grant.holds {
            let resource = hold.account.measure.into();
            let kept = goes_on.then(|| gate.left_to_reserve(hold, rest[resource], now)).flatten();
            let returned = std::mem::take(&mut hold.reserved) - kept.map_or(0, |it| it.amount);
            gate.settle(&hold.account, returned, rest[resource]);
            if current.claims().has_rate {
                server.charge(&hold.account, rest.with(resource, 0), now);
            }
            still_reserved.extend(kept);
        }
        if current.claims().has_rate {
            server.shared.budgets.last_use.record(current.as_rated(&server.policy), earlier + rest);
        }
        billing.is_owed = !measured.alike;
        billing.enter_usage(server.shared, current, earlier + rest - entered, &measured, now);

        let used = (earlier + rest).cost();
        if used.cpu >= server.policy.settings.long_statement {
            self.long_plan_cost = if self.needs.long_statements { -1.0 } else { f64::INFINITY };
        } else if !current.claims().starts_with_checkpoint {
            server.me.short_statement_at.store(now, Relaxed);
        }
        let kind = match () {
            () if end == End::Failed => Ending::Failed,
            () if self.grant.is_probe => Ending::Probe,
            () if had_checkpoints || !self.grant.holds.is_empty() => Ending::Finished,
            () if used.cpu.max(used.wall) < WORTH_LEARNING => Ending::Trivial,
            () => Ending::Finished,
        };
        // What came before the planning is charged, but refusing the pattern would not save it.
        let most = if had_checkpoints { used.cpu } else { 2 * wall + MOST_OVERHEAD_LEARNED };
        let used = Cost { cpu: used.cpu.min(most + workers[Resource::Cpu]), ..used };
        let observation = Observation { subject: current.subject, runs: 1, used, kind };
        match goes_on {
            true => {
                self.cursors.note_piece(server, current, &self.grant, observation, still_reserved)
            }
            false => {
                server.shared.budgets.model.learn_with_query(&observation, now, || current.query())
            }
        }
        (elapsed, Some(used.cpu))
    }

    /// Returns whether [`Self::charge_commit`] must follow.
    #[inline]
    pub fn transaction_ended(&mut self, failed: bool) -> bool {
        self.guards.each(
            #[inline(always)]
            |guard| guard.at_transaction_end(self.server.process),
        );
        self.forget_planning();
        let may_owe = self.is_governed && !failed;
        self.billing.has_writer &= may_owe;
        may_owe && (self.billing.is_owed || self.billing.has_writer)
    }

    /// After the work of a commit or a `ROLLBACK`, or of deferred triggers that have run early.
    pub fn charge_commit(&mut self, is_transaction_over: bool) {
        if self.is_governed {
            self.billing.charge_commit(&self.server, &self.grant);
        }
        self.billing.has_writer &= !is_transaction_over;
    }

    /// Charges nobody for the CPU since the last statement ended.
    #[cold]
    pub fn discard_cpu(&mut self) {
        if self.is_governed {
            self.billing.discard(&self.server);
            self.forget_planning();
        }
    }
}
