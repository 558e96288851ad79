//! The way in: `begin`, and `wake` for as long as the statement is held back.

use super::meter::Elapsed;
use super::{Backend, Connection, Description, Fault, Next, Phase, PortalId, Severity, Source};
use crate::gate::{Attempt, Blocking, Request, Step};
use crate::limits::Objection;
use crate::model::Cost;
use crate::time::{MILLISECOND, Nanos};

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
        let now = self.start_time(description.may_probe);
        let Elapsed { wall: planning, intake: parsing } = std::mem::take(&mut self.preparing);
        let binding = (now - bound_at.max(self.ended_at) - planning).max(0);
        let statement = &mut self.statement;
        statement.before = Elapsed { wall: planning, intake: parsing + binding };
        statement.description = *description;
        statement.subject = statement.description.subject(self.classifier.session());
        (statement.may_defer, statement.cursor) = (true, None);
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
            std::hint::cold_path();
            self.facts();
            self.keep_prepared_text();
            self.statement.description.source =
                self.statement.description.source.without_prepared();
        }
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
        self.attempt = Attempt::new(self.server.process, self.server.backend.has_written(), now);
        self.ask(now)
    }

    #[inline(always)]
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
        self.streak.end();
        if self.statement.cursor.is_some() || !self.grant.warnings.is_empty() {
            return self.go_on();
        }
        self.arm_cutoffs(Cost::default());
        Next::Run
    }

    /// Gives an admitted statement's warnings, and then lets it run.
    #[cold]
    fn go_on(&mut self) -> Next {
        self.next_warning().unwrap_or_else(|| {
            let used = self.enter_cursor();
            self.arm_cutoffs(used);
            Next::Run
        })
    }

    #[inline(always)]
    fn arm_cutoffs(&self, used: Cost) {
        if let [cpu @ Some(_), wall] | [cpu, wall @ Some(_)] = &self.grant.cutoffs {
            let deadline = wall.map(|it| self.statement.started + it.after - used.wall);
            self.server.backend.arm(deadline, cpu.map(|it| it.after - used.cpu));
        }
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
        self.wake()
    }

    #[cold]
    fn queue(&mut self, until: Nanos, now: Nanos) -> Next {
        if self.phase != Phase::Queued {
            // Those with the slots often wait for a queued writer's rows, and nothing moves until it asks.
            let gap = if self.server.backend.has_written() { MILLISECOND } else { LONGEST_GAP };
            self.hold_back(Phase::Queued, gap, now);
        }
        Next::Sleep { until: until.min(self.blocking_checks.next) }
    }

    #[cold]
    fn refuse(&mut self, objection: Objection, now: Nanos) -> Next {
        let longest = self.server.policy.budgets[objection.budget].spec.refusal_delay;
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
            Phase::Idle | Phase::Planning { .. } => Next::Run,
            Phase::Running => self.go_on(),
            Phase::Delayed { until, .. } => {
                self.next_warning().or_else(|| self.sleep_on(until, now)).unwrap_or_else(|| {
                    self.throttle_windows.cut_short(now);
                    self.end_delay(now);
                    if self.server.has_newer_policy() {
                        self.classify_again();
                    }
                    self.attempt =
                        Attempt::new(self.server.process, self.server.backend.has_written(), now);
                    self.ask_again(now)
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
                self.ask_again(now)
            }
            Phase::Refused { until, objection } => self
                .sleep_on(until, now)
                .unwrap_or_else(|| self.tell_at_end(objection, Severity::Refusal)),
        }
    }

    #[inline(never)]
    fn ask_again(&mut self, now: Nanos) -> Next {
        self.ask(now)
    }

    /// A delay ends early if the policy changes, or another backend is blocked on this one.
    fn sleep_on(&mut self, until: Nanos, now: Nanos) -> Option<Next> {
        let is_over = now >= until
            || self.server.has_newer_policy()
            || (self.blocking_checks.is_due(now)
                && self.server.backend.blocking() != Blocking::Nobody);
        (!is_over).then(|| Next::Sleep { until: until.min(self.blocking_checks.next) })
    }

    fn end_delay(&mut self, now: Nanos) {
        if let Phase::Delayed { since, budget: Some(budget), .. } = self.phase {
            self.server.shared.fixed.counters.count_wait(budget, now - since);
        }
        self.phase = Phase::Idle;
    }

    /// Ends a statement that an error interrupted before it could run.
    #[cold]
    pub(super) fn withdraw(&mut self) {
        if let Phase::Delayed { budget: Some(_), .. } = self.phase {
            self.throttle_windows.withdraw();
        }
        self.end_delay(self.server.backend.now());
        self.give_up();
    }
}
