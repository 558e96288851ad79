//! Makes a decision known: to the client, the counters, the `events` view and the server log.

use super::{Backend, Connection, Next};
use crate::config::Measure;
use crate::limits::{Explanation, Message, Objection};
use crate::log_limit::Line;
use crate::shared::events::{self, Event, Outcome};
use crate::shared::text::Text;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Severity {
    Warning,
    Refusal,
    /// A refusal that closes the connection.
    Disconnect,
    Cancel,
}

#[derive(Debug, PartialEq)]
pub struct Notice {
    pub severity: Severity,
    pub message: Message,
    /// False once its budget has had its share of the log.
    pub is_logged: bool,
}

impl<B: Backend> Connection<B> {
    /// The error for the running statement, which the timer has cancelled by this measure.
    pub fn cut_off(&mut self, measure: Measure) -> Next {
        let Some(cutoff) = self.grant.cutoffs[measure as usize] else {
            return Next::Run;
        };
        let ran = self.server.backend.now() - self.statement.started;
        let severity = if cutoff.probed.is_some() { Severity::Refusal } else { Severity::Cancel };
        self.tell(cutoff.objection(&self.server.policy, ran), severity)
    }

    /// Records the decision, and returns what the client must be told.
    #[cold]
    #[inline(never)]
    pub(super) fn tell(&mut self, objection: Objection, severity: Severity) -> Next {
        self.facts();
        let (facts, backend) = (&self.classifier.session().facts, &self.server.backend);
        let budget = &self.server.policy.budgets[objection.budget];
        let key = self.classifier.claims().key(objection.budget);
        let Explanation { reason, value, threshold, .. } = objection.cause.explain(budget);
        let outcome = match severity {
            Severity::Warning => Outcome::Warned,
            Severity::Refusal | Severity::Disconnect => Outcome::Refused,
            Severity::Cancel => Outcome::Cancelled,
        };
        backend.record(&Event {
            at: backend.date(),
            pid: backend.pid(),
            budget: Text::new(&budget.spec.name),
            key: Text::new(key.unwrap_or_default()),
            keyed: key.is_some(),
            outcome,
            reason: Text::new(reason),
            value: value.unwrap_or(f64::NAN),
            threshold: threshold.unwrap_or(f64::NAN),
            username: Text::new(&facts.username),
            query_id: facts.query_id.unwrap_or(0),
            tags: events::tags_as_json(&facts.tags),
        });

        let line = self.server.shared.fixed.counters.outcomes(budget.id).map(|outcomes| {
            outcomes.count_of(outcome).fetch_add(1, Relaxed);
            outcomes.log.offer(backend.now())
        });
        if line == Some(Line::LeaveOut { first: true }) {
            backend.note_left_out_of_log();
        }
        let mut message = objection.message(&self.server.policy, key);
        if facts.superuser && severity != Severity::Warning {
            message.hint += " A superuser can SET traffic_control.bypass = on.";
        }
        let is_logged = !matches!(line, Some(Line::LeaveOut { .. }));
        Next::Tell(Box::new(Notice { severity, message, is_logged }))
    }
}
