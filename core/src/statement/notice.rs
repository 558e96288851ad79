//! Makes a decision known: to the client, the counters, the `events` view and the server log.

use super::{Backend, Connection, Next, Phase};
use crate::config::{Measure, Mode};
use crate::guards::{Action, Guard, Recorded};
use crate::limits::{Explanation, Message, Objection};
use crate::log_limit::Line;
use crate::shared::events::{self, Event, Outcome};
use crate::shared::text::{Query, Text};
use bytemuck::Zeroable;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Severity {
    /// A pause, which only the views show.
    Silent,
    /// A step aside, which the client does not hear of.
    Log,
    /// A guard saw harm and could not act. The client does not hear of it.
    Note,
    Warning,
    Refusal,
    /// A refusal that closes the connection.
    Disconnect,
    Cancel,
    OutOfMemory,
    TooManyTempFiles,
    /// Refuses a login.
    TooManyConnections,
    /// Closes a connection that is idle in a transaction.
    CloseIdle,
}

impl Severity {
    pub fn outcome(self) -> Outcome {
        match self {
            Self::Silent => Outcome::Paused,
            Self::Log => Outcome::SteppedAside,
            Self::Note | Self::Warning => Outcome::Warned,
            Self::Refusal | Self::Disconnect | Self::TooManyConnections => Outcome::Refused,
            Self::Cancel | Self::OutOfMemory | Self::TooManyTempFiles | Self::CloseIdle => {
                Outcome::Cancelled
            }
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct Notice {
    pub severity: Severity,
    pub message: Message,
    /// False once its budget has had its share of the log.
    pub is_logged: bool,
    /// Whom and what it is for, if the log would not say.
    pub subject: Option<String>,
}

impl Notice {
    pub fn new(severity: Severity, message: Message, is_logged: bool, about: &Event) -> Self {
        let needs_subject =
            is_logged && matches!(severity, Severity::Warning | Severity::Log | Severity::Note);
        Self { severity, message, is_logged, subject: needs_subject.then(|| about.subject()) }
    }
}

/// A decision that is made apart from any statement's claims.
#[derive(Debug, PartialEq)]
pub enum Verdict {
    OfBudget { objection: Objection, key: Option<String>, severity: Severity },
    OfGuard(Action),
}

impl Verdict {
    pub fn is_enforced(&self) -> bool {
        match self {
            Self::OfBudget { severity, .. } => *severity != Severity::Warning,
            Self::OfGuard(action) => action.mode == Mode::Enforce,
        }
    }
}

impl<B: Backend> Connection<B> {
    /// The error for the running statement, which the timer has cancelled by this measure.
    pub fn cut_off(&mut self, measure: Measure) -> Next {
        if let Some(error) = self.progress.stop.take() {
            return Next::Tell(error);
        }
        let Some(cutoff) = self.grant.cutoffs[measure as usize] else {
            return Next::Run;
        };
        let ran = self.elapsed(self.server.backend.now()).wall;
        let severity = if cutoff.probed.is_some() { Severity::Refusal } else { Severity::Cancel };
        self.tell(cutoff.objection(&self.server.policy, ran), severity)
    }

    /// Records the decision, and returns what the client must be told.
    #[cold]
    #[inline(never)]
    pub(super) fn tell(&mut self, objection: Objection, severity: Severity) -> Next {
        let key = self.classifier.claims().key(objection.budget).map(str::to_owned);
        self.tell_of_bucket(objection, key.as_deref(), severity)
    }

    pub fn announce(&mut self, verdict: Verdict) -> Next {
        match verdict {
            Verdict::OfBudget { objection, key, severity } => {
                self.tell_of_bucket(objection, key.as_deref(), severity)
            }
            Verdict::OfGuard(action) => self.tell_guard(action),
        }
    }

    fn tell_of_bucket(
        &mut self,
        objection: Objection,
        key: Option<&str>,
        severity: Severity,
    ) -> Next {
        let (about, backend) = (self.event_about_me(), &self.server.backend);
        let budget = &self.server.policy.budgets[objection.budget];
        let Explanation { reason, value, threshold, .. } = objection.cause.explain(budget);
        let outcome = severity.outcome();
        backend.record(&Event {
            budget: Text::new(&budget.spec.name),
            key: Text::new(key.unwrap_or_default()),
            keyed: key.is_some(),
            outcome,
            reason: Text::new(reason),
            value: value.unwrap_or(f64::NAN),
            threshold: threshold.unwrap_or(f64::NAN),
            ..about
        });

        let line = self.server.shared.fixed.counters.outcomes(budget.id).map(|outcomes| {
            outcomes.count(outcome);
            outcomes.log.offer(backend.now())
        });
        if line == Some(Line::LeaveOut { first: true }) {
            backend.note_left_out_of_log();
        }
        let message = objection.message(&self.server.policy, key);
        let is_logged = !matches!(line, Some(Line::LeaveOut { .. }));
        self.deliver(Notice::new(severity, message, is_logged, &about))
    }

    /// Tells of the statement while it is still open, and then closes it.
    #[cold]
    pub(super) fn tell_at_end(&mut self, objection: Objection, severity: Severity) -> Next {
        self.phase = Phase::Running;
        let told = self.tell(objection, severity);
        self.phase = Phase::Idle;
        told
    }

    /// Whether guards cover the statement that is open, or was last.
    #[inline]
    pub fn is_guarded(&self) -> bool {
        self.is_governed && !self.classifier.claims().matches().is_exempt_from_all()
    }

    /// A guard's mode for that statement.
    #[inline]
    pub fn guard_mode(&self, guard: Guard) -> Mode {
        if self.is_guarded() { self.server.policy.settings.protect.mode(guard) } else { Mode::Off }
    }

    /// Like `tell`, for a guard.
    #[cold]
    pub fn tell_guard(&mut self, action: Action) -> Next {
        let (about, backend) = (self.event_about_me(), &self.server.backend);
        let Recorded { event, notice, is_first_left_out } =
            action.record(&self.server.shared.fixed.guards, about, backend.now());
        backend.record(&event);
        if is_first_left_out {
            backend.note_left_out_of_log();
        }
        self.deliver(notice)
    }

    fn event_about_me(&mut self) -> Event {
        self.facts();
        let (facts, backend) = (&self.classifier.session().facts, &self.server.backend);
        Event {
            at: backend.date(),
            pid: backend.pid(),
            username: Text::new(&facts.username),
            query_id: facts.query_id.unwrap_or(0),
            tags: events::tags_as_json(&facts.tags),
            application_name: Text::new(&facts.application_name),
            database: Text::new(&facts.database),
            // Between statements, the text of the last one is gone.
            query: if self.phase == Phase::Idle { Query::zeroed() } else { self.query() },
            ..Event::zeroed()
        }
    }

    fn deliver(&self, mut notice: Notice) -> Next {
        let is_error = matches!(notice.severity.outcome(), Outcome::Refused | Outcome::Cancelled);
        if is_error && self.classifier.session().facts.superuser {
            notice.message.hint += " A superuser can SET traffic_control.bypass = on.";
        }
        if let Some(subject) = &mut notice.subject {
            let tags = &self.classifier.session().facts.tags;
            let [whole, redacted] = [tags, &tags.redacted()].map(events::tags_as_json);
            *subject = subject.replacen(whole.as_str(), redacted.as_str(), 1);
        }
        Next::Tell(Box::new(notice))
    }
}
