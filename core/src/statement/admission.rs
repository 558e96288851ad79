//! The way in: `begin`, and `wake` for as long as the statement is held back.

use super::meter::Elapsed;
use super::waiting::LONGEST_GAP;
use super::{Alarm, Backend, Connection, Fault, Next, Phase};
use crate::base::ids::PortalId;
use crate::base::time::{MILLISECOND, Nanos};
use crate::budgets::gate::{Attempt, Request, Step};
use crate::decisions::{Decision, Verb};
use crate::guards::{GuardSet, Stage};
use crate::measure::activity::State;
use crate::measure::description::Description;
use crate::policy::config::{Measure, Mode};
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Start {
    New,
    /// A new statement, which later pieces of this cursor continue.
    Declare(PortalId),
    /// A later piece of a cursor or portal: it holds slots and is charged, but is never refused.
    Piece {
        cursor: Option<PortalId>,
        may_stop: bool,
    },
    /// The statement has run already, and is only counted and charged.
    Late,
}

/// A message that came this soon after a reading of the clock saves another reading.
const FRESH: Nanos = MILLISECOND;

impl<B: Backend, G: GuardSet> Connection<B, G> {
    /// Opens a statement of a governed connection. `bound_at` is when its Query or Bind message came.
    #[inline(always)]
    pub fn begin(
        &mut self,
        description: &Description<B::Source>,
        start: Start,
        bound_at: Nanos,
    ) -> Next {
        debug_assert!(
            self.phase == Phase::Idle && self.is_governed,
            "began while {:?}",
            self.phase
        );
        debug_assert!(!self.grant.has_slot() && !self.waiting.attempt.is_waiting());
        let current = &mut self.current;
        current.description = *description;
        current.subject = current.classifier.subject_of(&current.description);
        // A query's message or its planning has just ended, so their times can stand for the present.
        let is_query = current.description.may_probe;
        let now = match self.server.backend.message_arrived().wrapping_sub(self.seen) {
            ..0 if is_query && self.preparing.wall > 0 => self.seen,
            since_seen @ 0..FRESH if is_query => self.seen + since_seen,
            _ => self.server.backend.now(),
        };
        let Elapsed { wall: planning, intake: parsing } = std::mem::take(&mut self.preparing);
        let binding = (now - bound_at.max(self.billing.ended_at) - planning).max(0);
        current.arrived = now - planning;
        current.before = Elapsed { wall: planning, intake: parsing + binding };
        (current.may_defer, current.may_stop, current.cursor) = (true, true, None);
        self.grant.clear();
        match start {
            Start::New => {}
            Start::Declare(cursor) => (current.cursor, current.cursor_query) = (Some(cursor), None),
            Start::Piece { .. } | Start::Late => return self.resume(start, now),
        }
        current.classify(&self.server);
        current.count_matches(&self.server);
        if current.claims().is_unusual | self.server.header.has_alert() {
            return self.arrive_unusually(now);
        }
        self.arrive(now)
    }

    #[inline(always)]
    fn arrive(&mut self, now: Nanos) -> Next {
        let (current, model) = (&mut self.current, &self.server.shared.budgets.model);
        if !current.claims().is_empty() {
            let forecast =
                current.classifier.forecast(model, &current.subject, self.billing.meter.read_at());
            if !self.server.gate().admit_as_before(
                current.claims(),
                forecast.estimate,
                &mut self.grant,
                now,
            ) {
                std::hint::cold_path();
                return self.ask(true, now);
            }
            Fault::Admit.panic_if_injected(&self.server.backend);
            current.may_defer = forecast.short;
        }
        self.open(now)
    }

    /// Lets the guards and `session_throttle` see the statement before its budgets do.
    #[cold]
    #[inline(never)]
    fn arrive_unusually(&mut self, now: Nanos) -> Next {
        self.visit_guards(Stage::Admission, now, |guards, client| {
            guards.each(|it| it.at_admission(client))
        });
        if let Some(refusal) = self.take_refusal() {
            return refusal;
        }
        if !self.current.claims().has_session_throttle {
            let next = self.arrive(now);
            return if next == Next::Run { self.next_notice().unwrap_or(next) } else { next };
        }
        let matches = self.current.claims().matches();
        let verdict = self.waiting.throttle_windows.pace(&self.server.policy, matches, now);
        if let Some(objection) = verdict.disconnect {
            return self.current.tell(
                &self.server,
                objection,
                Mode::Enforce,
                Verb::RefuseConnection,
            );
        }
        let (until, budget) = verdict.delay.map_or((now, None), |it| (it.0, Some(it.1)));
        self.grant.warnings.extend(verdict.warnings);
        self.phase = Phase::Delayed { since: now, until, budget };
        self.waiting.begin(&self.server.backend, LONGEST_GAP, now);
        if until > now {
            self.server.me.since.store(now, Relaxed);
            self.show(State::Queued, "session_throttle");
        }
        self.wake()
    }

    /// One try at the gate.
    #[inline(never)]
    fn ask(&mut self, is_first: bool, now: Nanos) -> Next {
        let Self { server, current, waiting, .. } = self;
        let model = &server.shared.budgets.model;
        if is_first {
            waiting.attempt = Attempt::new(server.process, server.backend.has_written(), now);
            waiting.attempt.planning = self.progress.used.cost();
        }
        let forecast =
            current.classifier.forecast(model, &current.subject, self.billing.meter.read_at());
        let request = Request {
            claims: current.claims(),
            estimate: forecast.estimate,
            probe_as: current.description.may_probe.then_some(&current.subject.key),
        };
        let step = server.gate().admit(&request, &mut waiting.attempt, &mut self.grant, now);
        Fault::Admit.panic_if_injected(&server.backend);
        current.may_defer = forecast.short && !self.grant.is_probe;
        match step {
            Step::Admitted => self.open(now),
            Step::Wait { until } => self.queue(until, now),
            Step::Refused(objection) => {
                let longest = server.policy.budgets[objection.budget].spec.refusal_delay;
                server.me.since.store(0, Relaxed);
                // Time in a queue has slowed the client already.
                let until = waiting.attempt.arrived().saturating_add(self.streak.refuse(longest));
                self.phase = Phase::Refused { until, objection };
                waiting.begin(&server.backend, LONGEST_GAP, now);
                self.wake()
            }
        }
    }

    #[cold]
    fn queue(&mut self, until: Nanos, now: Nanos) -> Next {
        let decide = |it| self.current.decide(&self.server.policy, it, Mode::Enforce, Verb::Queue);
        let decision = self.waiting.attempt.objection.map(decide);
        let reason = decision.as_ref().map(|it| it.reason.clone()).unwrap_or_default();
        if std::mem::replace(&mut self.phase, Phase::Queued) != Phase::Queued {
            // Those with the slots often wait for a queued writer's rows, and nothing moves until it asks.
            let gap = if self.server.backend.has_written() { MILLISECOND } else { LONGEST_GAP };
            self.waiting.begin(&self.server.backend, gap, now);
            self.billing.meter.end_batch_soon();
            self.server.me.since.store(now, Relaxed);
            decision
                .map(|it| self.current.record(&self.server, Decision { is_routine: true, ..it }));
        }
        self.show(State::Queued, &reason);
        self.waiting.sleep(until)
    }

    #[inline(always)]
    pub(super) fn open(&mut self, now: Nanos) -> Next {
        (self.phase, self.current.started) = (Phase::Running, now);
        self.server.me.since.store(now, Relaxed);
        self.streak.end();
        let is_plain = self.current.may_defer
            && self.current.description.plan_cost < self.long_plan_cost
            && self.current.cursor.is_none()
            && self.grant.warnings.is_empty()
            && !self.current.claims().starts_with_checkpoint;
        if !is_plain {
            std::hint::cold_path();
            return self.go_on(now);
        }
        if let Some(cutoff) = &self.grant.cutoffs[Measure::Wall as usize] {
            let deadline = Some(self.current.deadline(cutoff.after));
            self.server.backend.set_alarm(Alarm::At { deadline, cpu_left: None });
        }
        Next::Run
    }

    /// Gives an admitted statement's warnings, and then lets it run, or have a checkpoint first.
    #[inline(never)]
    fn go_on(&mut self, now: Nanos) -> Next {
        if self.has_had_checkpoint() {
            return self.govern(true, false, now);
        }
        if let Some(warning) = self.next_notice() {
            return warning;
        }
        self.server.me.activity.statement.store(0, Relaxed);
        self.cursors.note_opened(&self.server, &mut self.current);
        self.arm_cutoffs();
        self.long_plan_cost = f64::INFINITY;
        if self.needs.long_statements {
            let (model, long) =
                (&self.server.shared.budgets.model, self.server.policy.settings.long_statement);
            self.long_plan_cost = model.rates.plan_cost_of(long);
            self.progress.is_expected_to_be_long =
                model.forecast(&self.current.subject).estimate.cpu >= long;
        }
        let needs_checkpoint = self.progress.is_expected_to_be_long
            || self.progress.has_begun
            || self.current.claims().starts_with_checkpoint
            || self.server.backend.is_injected(Fault::Pauses);
        if needs_checkpoint { self.govern(true, true, now) } else { Next::Run }
    }

    /// Goes on after a sleep or a warning.
    #[cold]
    pub fn wake(&mut self) -> Next {
        let now = self.server.backend.now();
        if self.phase.stage() == Stage::Admission
            && let Some(refusal) = self.take_refusal()
        {
            self.abandon();
            return refusal;
        }
        let needs_matching = match self.phase {
            Phase::Idle => return self.next_notice().unwrap_or(Next::Run),
            Phase::Planning | Phase::PausedInPlanning(_) => return self.govern(true, false, now),
            Phase::Running | Phase::Paused(_) => return self.go_on(now),
            Phase::Refused { until, objection } => {
                return self.waiting.sleep_on(&self.server, until, now).unwrap_or_else(|| {
                    self.phase = Phase::Idle;
                    self.current.tell(&self.server, objection, Mode::Enforce, Verb::Refuse)
                });
            }
            Phase::Delayed { until, .. } => {
                self.phase.count_delay(self.server.shared, now);
                if let Some(next) =
                    self.next_notice().or_else(|| self.waiting.sleep_on(&self.server, until, now))
                {
                    return next;
                }
                self.waiting.throttle_windows.cut_short(now);
                self.phase = Phase::Idle;
                false
            }
            // A rule may have expired meanwhile.
            Phase::Queued if self.waiting.is_check_due(now) => {
                self.waiting.attempt.blocking = self.server.backend.blocking();
                true
            }
            Phase::Queued => false,
        };
        if needs_matching || self.server.has_newer_policy() {
            let facts = self.current.facts().clone();
            match self.follow_settings() {
                true => self.current.classify_by_facts(&self.server, &facts),
                false => self.current.classifier.clear_claims(),
            }
        }
        self.server.me.activity.statement.store(0, Relaxed);
        self.ask(self.phase != Phase::Queued, now)
    }
}
