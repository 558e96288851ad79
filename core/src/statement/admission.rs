//! The way in: `begin`, and `wake` for as long as the statement is held back.

use super::meter::Elapsed;
use super::{Backend, Connection, Description, Fault, Next, Phase, PortalId, Severity, Source};
use crate::config::{Measure, Priority};
use crate::gate::{Attempt, Blocking, Request, Step};
use crate::limits::Objection;
use crate::shared::activity::State;
use crate::time::{MILLISECOND, Nanos};
use std::rc::Rc;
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
    /// It has run already, and is only counted and charged.
    Late,
}

/// A message that came this soon after a reading of the clock saves another reading.
const FRESH: Nanos = MILLISECOND;
const LONGEST_GAP: Nanos = 200 * MILLISECOND;

/// When to ask whether others cannot go on until this backend does.
#[derive(Default)]
pub(super) struct BlockingChecks {
    began: Nanos,
    next: Nanos,
    shortest_gap: Nanos,
}

impl BlockingChecks {
    fn is_due(&mut self, now: Nanos) -> bool {
        let is_due = now >= self.next;
        if is_due {
            self.next = now + ((now - self.began) / 2).clamp(self.shortest_gap, LONGEST_GAP);
        }
        is_due
    }
}

impl<B: Backend> Connection<B> {
    /// Opens a statement of a governed connection. `bound_at` is when its Query or Bind message came.
    #[inline(always)]
    pub fn begin(
        &mut self,
        description: &Description<B::Source>,
        start: Start,
        bound_at: Nanos,
    ) -> Next {
        self.statement.description = *description;
        self.statement.subject = self.statement.description.subject(self.classifier.session());
        let now = self.start_time(self.statement.description.may_probe);
        let Elapsed { wall: planning, intake: parsing } = std::mem::take(&mut self.preparing);
        let binding = (now - bound_at.max(self.ended_at) - planning).max(0);
        let statement = &mut self.statement;
        statement.before = Elapsed { wall: planning, intake: parsing + binding };
        (statement.may_defer, statement.may_pause, statement.cursor) = (true, true, None);
        self.grant.clear();
        match start {
            Start::New => {}
            Start::Declare(cursor) => statement.cursor = Some(cursor),
            Start::Piece { .. } | Start::Late => return self.resume(start, now),
        }
        self.classify();
        self.count_matches();
        match self.classifier.claims() {
            claims if claims.is_empty() => self.open(now),
            claims if claims.is_unusual => self.arrive_unusually(now),
            _ => self.arrive(now),
        }
    }

    #[cold]
    #[inline(never)]
    fn arrive_unusually(&mut self, now: Nanos) -> Next {
        self.join_buckets();
        match self.classifier.claims().has_session_throttle {
            true => self.throttle(now),
            false => self.arrive(now),
        }
    }

    /// A query's message or its planning has just ended, so their times can stand for the present.
    #[inline(always)]
    fn start_time(&self, is_query: bool) -> Nanos {
        let since_seen = self.server.backend.message_arrived().wrapping_sub(self.seen);
        match since_seen {
            ..0 if is_query && self.preparing.wall > 0 => self.seen,
            0..FRESH if is_query => self.seen + since_seen,
            _ => self.server.backend.now(),
        }
    }

    #[inline(always)]
    pub(super) fn classify(&mut self) {
        let Description { source, identity, .. } = &self.statement.description;
        let date = || self.server.backend.date();
        self.classifier.classify(&self.server.policy, || source.text(), identity, date);
        if source.has_prepared() {
            self.let_go_of_prepared();
        }
    }

    #[cold]
    #[inline(never)]
    fn let_go_of_prepared(&mut self) {
        self.facts();
        self.keep_prepared_text();
        self.statement.description.source = self.statement.description.source.without_prepared();
    }

    #[inline(always)]
    pub(super) fn count_matches(&self) {
        for &counter in self.classifier.claims().matches().counters() {
            self.server.me.rule_counts.count(counter, &self.server.shared.fixed.rule_totals);
        }
    }

    /// For a statement that has been held back while the policy changed, or a rule may have expired.
    fn classify_again(&mut self) {
        let facts = self.facts().clone();
        match self.follow_settings() {
            true => {
                let (policy, date) = (&self.server.policy, self.server.backend.date());
                self.classifier.classify_by_facts(policy, &facts, date);
            }
            false => self.classifier.clear_claims(),
        }
    }

    #[inline(always)]
    fn arrive(&mut self, now: Nanos) -> Next {
        let (claims, subject) = (self.classifier.claims(), &self.statement.subject);
        let forecast = self.classifier.forecast(self.server.shared, subject, self.meter.read_at());
        if !self.server.gate().admit_as_before(claims, forecast.estimate, &mut self.grant, now) {
            std::hint::cold_path();
            return self.ask_first(now);
        }
        self.server.backend.fail_if_told(Fault::Admit);
        self.statement.may_defer = forecast.short;
        self.open(now)
    }

    #[inline(never)]
    fn ask_first(&mut self, now: Nanos) -> Next {
        self.attempt = Attempt::new(self.server.process, self.server.backend.has_written(), now);
        self.attempt.planning = self.progress.used.cost();
        self.ask(now)
    }

    fn ask(&mut self, now: Nanos) -> Next {
        let statement = &mut self.statement;
        let forecast =
            self.classifier.forecast(self.server.shared, &statement.subject, self.meter.read_at());
        let request = Request {
            claims: self.classifier.claims(),
            estimate: forecast.estimate,
            probe_as: statement.description.may_probe.then_some(&statement.subject.key),
        };
        let step = self.server.gate().admit(&request, &mut self.attempt, &mut self.grant, now);
        self.server.backend.fail_if_told(Fault::Admit);
        statement.may_defer = forecast.short && !self.grant.is_probe;
        match step {
            Step::Admitted => self.open(now),
            Step::Wait { until } => self.queue(until, now),
            Step::Refused(objection) => self.refuse(objection, now),
        }
    }

    #[inline(always)]
    pub(super) fn open(&mut self, now: Nanos) -> Next {
        (self.phase, self.statement.started) = (Phase::Running, now);
        self.server.me.since.store(now, Relaxed);
        self.streak.end();
        let is_plain = self.statement.may_defer
            && self.statement.description.plan_cost < self.long_plan_cost
            && self.statement.cursor.is_none()
            && self.grant.warnings.is_empty()
            && !self.classifier.claims().starts_with_checkpoint;
        if !is_plain {
            std::hint::cold_path();
            return self.go_on(now);
        }
        if let Some(cutoff) = &self.grant.cutoffs[Measure::Wall as usize] {
            self.server.backend.arm(Some(self.deadline(cutoff.after)), None);
        }
        Next::Run
    }

    /// Gives an admitted statement's warnings, and then lets it run, or pause first.
    #[inline(never)]
    fn go_on(&mut self, now: Nanos) -> Next {
        if self.is_followed() {
            return self.govern(true, false, now);
        }
        self.next_warning().unwrap_or_else(|| {
            self.server.me.activity.statement.store(0, Relaxed);
            self.enter_cursor();
            self.arm_cutoffs();
            match self.needs_checkpoint_first() {
                true => self.govern(true, true, now),
                false => Next::Run,
            }
        })
    }

    fn needs_checkpoint_first(&mut self) -> bool {
        let long = self.server.policy.settings.long_statement;
        self.long_plan_cost = f64::INFINITY;
        if self.has_turns {
            self.long_plan_cost = self.server.shared.fixed.rates.plan_cost_of(long);
            let expected = (self.priority() == Some(Priority::Normal))
                .then(|| self.server.shared.forecast(&self.statement.subject).estimate)
                .filter(|it| it.cpu >= long);
            self.progress.is_long = expected.inspect(|&it| self.turn.expect(it)).is_some();
        }
        self.progress.is_long
            || self.progress.has_begun
            || self.classifier.claims().starts_with_checkpoint
            || self.server.backend.forces_pauses()
    }

    fn next_warning(&mut self) -> Option<Next> {
        let warning = (!self.grant.warnings.is_empty()).then(|| self.grant.warnings.remove(0))?;
        Some(self.tell(warning, Severity::Warning))
    }

    #[cold]
    fn throttle(&mut self, now: Nanos) -> Next {
        let matches = self.classifier.claims().matches();
        let verdict = self.throttle_windows.pace(&self.server.policy, matches, now);
        if let Some(objection) = verdict.disconnect {
            return self.tell(objection, Severity::Disconnect);
        }
        let (until, budget) = verdict.delay.map_or((now, None), |it| (it.0, Some(it.1)));
        self.grant.warnings.extend(verdict.warnings);
        self.hold_back(Phase::Delayed { since: now, until, budget }, LONGEST_GAP, now);
        if until > now {
            self.server.me.since.store(now, Relaxed);
            self.show(State::Queued, "session_throttle");
        }
        self.wake()
    }

    #[cold]
    fn queue(&mut self, until: Nanos, now: Nanos) -> Next {
        if self.phase != Phase::Queued {
            // Those with the slots often wait for a queued writer's rows, and nothing moves until it asks.
            let gap = if self.server.backend.has_written() { MILLISECOND } else { LONGEST_GAP };
            self.hold_back(Phase::Queued, gap, now);
            self.meter.end_batch_soon();
            self.server.me.since.store(now, Relaxed);
        }
        let (policy, objection) = (Rc::clone(&self.server.policy), self.attempt.objection);
        let why = objection.map(|it| it.cause.explain(&policy.budgets[it.budget]).reason);
        self.show(State::Queued, why.unwrap_or_default());
        Next::Sleep { until: until.min(self.blocking_checks.next) }
    }

    #[cold]
    fn refuse(&mut self, objection: Objection, now: Nanos) -> Next {
        let longest = self.server.policy.budgets[objection.budget].spec.refusal_delay;
        self.server.me.since.store(0, Relaxed);
        // Time in a queue has slowed the client already.
        let until = self.attempt.arrived().saturating_add(self.streak.refuse(longest));
        self.hold_back(Phase::Refused { until, objection }, LONGEST_GAP, now);
        self.wake()
    }

    fn hold_back(&mut self, phase: Phase, shortest_gap: Nanos, now: Nanos) {
        self.phase = phase;
        self.blocking_checks =
            BlockingChecks { began: now, next: now + shortest_gap, shortest_gap };
        self.server.backend.begin_waiting();
    }

    /// Goes on after a sleep or a warning.
    #[cold]
    pub fn wake(&mut self) -> Next {
        let now = self.server.backend.now();
        match self.phase {
            Phase::Idle => self.progress.warning.take().map_or(Next::Run, Next::Tell),
            Phase::Planning => self.govern(true, false, now),
            Phase::Running => self.go_on(now),
            Phase::Delayed { until, .. } => {
                self.count_delay(now);
                self.next_warning().or_else(|| self.sleep_on(until, now)).unwrap_or_else(|| {
                    self.throttle_windows.cut_short(now);
                    self.phase = Phase::Idle;
                    if self.server.has_newer_policy() {
                        self.classify_again();
                    }
                    self.server.me.activity.statement.store(0, Relaxed);
                    self.ask_first(now)
                })
            }
            Phase::Queued => {
                let is_due = self.blocking_checks.is_due(now);
                if is_due {
                    self.attempt.blocking = self.server.backend.blocking();
                }
                if is_due || self.server.has_newer_policy() {
                    self.classify_again();
                }
                self.server.me.activity.statement.store(0, Relaxed);
                self.ask(now)
            }
            Phase::Refused { until, objection } => self
                .sleep_on(until, now)
                .unwrap_or_else(|| self.tell_at_end(objection, Severity::Refusal)),
        }
    }

    /// A delay ends early if the policy changes, or another backend is blocked on this one.
    fn sleep_on(&mut self, until: Nanos, now: Nanos) -> Option<Next> {
        let is_over = now >= until
            || self.server.has_newer_policy()
            || (self.blocking_checks.is_due(now)
                && self.server.backend.blocking() != Blocking::Nobody);
        (!is_over).then(|| Next::Sleep { until: until.min(self.blocking_checks.next) })
    }

    fn count_delay(&mut self, now: Nanos) {
        if let Phase::Delayed { since, budget: Some(budget), .. } = &mut self.phase {
            self.server
                .shared
                .fixed
                .counters
                .count_wait(*budget, now - std::mem::replace(since, now));
        }
    }

    /// Ends a statement that an error interrupted before it could run.
    #[cold]
    pub(super) fn withdraw(&mut self) {
        self.end_planning();
        if let Phase::Delayed { budget: Some(_), .. } = self.phase {
            self.throttle_windows.withdraw();
        }
        self.count_delay(self.server.backend.now());
        self.give_up();
    }
}
