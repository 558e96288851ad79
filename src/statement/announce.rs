//! Makes a decision known: to the client, the counters, the `events` view and the server log.

use super::session::Session;
use crate::pg::report::Report;
use crate::pg::{Local, clock, global};
use pgrx::PgSqlErrorCode;
use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::config::Measure;
use traffic_control_core::gate::{Cause, Message, Objection};
use traffic_control_core::log_limit::Line;
use traffic_control_core::shared::events::{self, Event, Outcome};
use traffic_control_core::shared::text::Text;

/// The log hook knows our decisions by this address.
static ORIGIN: &CStr = c"decide";
static LEAVE_OUT_OF_LOG: Local<Cell<bool>> = Local(Cell::new(false));

#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Refusal,
    Warning,
    Cancel,
}

pub fn is_left_out(origin: *const c_char) -> bool {
    origin == ORIGIN.as_ptr() && LEAVE_OUT_OF_LOG.get()
}

impl Session {
    /// Records the decision, and returns the report, which the caller must raise next.
    #[cold]
    pub fn announce(&mut self, objection: Objection, verdict: Verdict) -> Report {
        self.facts();
        let (segment, policy, facts) =
            (self.context.segment, &self.context.policy, self.classifier.facts());
        let (budget, cause) = (&policy.budgets[objection.budget], objection.cause);
        let mut matches = self.classifier.matches().iter();
        let key = matches
            .find(|matched| matched.budget == objection.budget)
            .and_then(|matched| matched.key);
        let (outcome, code) = match verdict {
            Verdict::Refusal => (Outcome::Refused, PgSqlErrorCode::ERRCODE_INSUFFICIENT_RESOURCES),
            Verdict::Warning => (Outcome::Warned, PgSqlErrorCode::ERRCODE_WARNING),
            Verdict::Cancel => (Outcome::Cancelled, PgSqlErrorCode::ERRCODE_QUERY_CANCELED),
        };
        let event = Event {
            at: clock::date(),
            pid: global!(MyProcPid),
            budget: Text::new(&budget.spec.name),
            key: Text::new(key.unwrap_or_default()),
            keyed: key.is_some(),
            outcome,
            reason: Text::new(cause.reason(budget)),
            value: cause.value().unwrap_or(f64::NAN),
            threshold: cause.threshold(budget).unwrap_or(f64::NAN),
            username: Text::new(&facts.username),
            query_id: facts.query_id.unwrap_or(0),
            tags: events::tags_as_json(&facts.tags),
        };
        segment.events.with(|events| events.record(&event));

        let line = segment.shared.fixed.counters.outcomes(budget.id).map(|outcomes| {
            outcomes.count_of(outcome).fetch_add(1, Relaxed);
            outcomes.log.offer(clock::now())
        });
        LEAVE_OUT_OF_LOG.set(matches!(line, Some(Line::LeaveOut { .. })));
        if line == Some(Line::LeaveOut { first: true }) {
            segment.wake_sampler();
        }

        let Message { text, detail, mut hint } = objection.message(policy, key);
        if facts.superuser && verdict != Verdict::Warning {
            hint += " A superuser can SET traffic_control.bypass = on.";
        }
        Report::new(code, text).detail(detail).hint(hint).origin(ORIGIN)
    }

    /// The report for the open statement, which the timer has stopped by this measure.
    pub fn announce_cutoff(&mut self, measure: Measure) -> Option<Report> {
        let mut objection = self.grant.cutoffs[measure as usize]?.objection;
        let Cause::CancelAfter { ran } = &mut objection.cause else {
            return Some(self.announce(objection, Verdict::Refusal));
        };
        *ran = (clock::now() - self.current.started).max(*ran);
        Some(self.announce(objection, Verdict::Cancel))
    }
}
