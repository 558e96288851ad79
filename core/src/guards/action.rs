//! What a guard does to a client, and how that is recorded and told.

use super::{Guard, GuardCounters};
use crate::config::Mode;
use crate::limits::Message;
use crate::log_limit::Line;
use crate::shared::events::{Event, Outcome};
use crate::shared::text::Text;
use crate::statement::{Notice, Severity};
use crate::time::Nanos;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Deed {
    Pause,
    StepAside,
    Stop,
    /// Of a connection that is idle in a transaction.
    Close,
    /// Of a new connection.
    Refuse,
    /// Only reported: DDL that cannot step aside.
    LeaveInQueue,
    /// Only reported: an idle transaction whose lock is a mutex.
    Spare,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Action {
    pub guard: Guard,
    /// In `Warn`, the deed is not done.
    pub mode: Mode,
    pub deed: Deed,
    /// For `events`: times in milliseconds, sizes in bytes.
    pub value: f64,
    pub threshold: f64,
    pub detail: String,
    pub hint: String,
}

#[must_use]
pub struct Recorded {
    /// For the caller to add to the events.
    pub event: Event,
    pub notice: Notice,
    /// The sampler must be woken, to say that lines were left out of the log.
    pub is_first_left_out: bool,
}

impl Action {
    /// Counts it. `about` has the date, and says whom it was done to.
    pub fn record(self, counters: &GuardCounters, about: Event, now: Nanos) -> Recorded {
        let Self { guard, mode, deed, value, threshold, detail, hint } = self;
        let severity = match (deed, guard) {
            (Deed::LeaveInQueue | Deed::Spare, _) => Severity::Note,
            _ if mode != Mode::Enforce => Severity::Warning,
            (Deed::Pause, _) => Severity::Silent,
            (Deed::StepAside, _) => Severity::Log,
            (Deed::Stop, Guard::Memory) => Severity::OutOfMemory,
            (Deed::Stop, Guard::Disk) => Severity::TooManyTempFiles,
            (Deed::Stop, _) => Severity::Cancel,
            (Deed::Close, _) => Severity::CloseIdle,
            (Deed::Refuse, _) => Severity::TooManyConnections,
        };
        let outcome = severity.outcome();
        let tally = counters.of(guard);
        (if outcome == Outcome::Warned { &tally.warned } else { &tally.actions })
            .fetch_add(1, Relaxed);
        tally.last_at.store(about.at, Relaxed);
        let line = (severity != Severity::Silent).then(|| tally.log.offer(now));

        let would = if mode == Mode::Enforce { "" } else { "would have " };
        let (name, did) = (guard.name(), deed.in_words());
        let text = format!("Traffic Control: the {name} guard {would}{did}");
        let message = Message { text, detail, hint };
        Recorded {
            event: Event { outcome, reason: Text::new(name), value, threshold, ..about },
            notice: Notice::new(severity, message, line == Some(Line::Write), &about),
            is_first_left_out: line == Some(Line::LeaveOut { first: true }),
        }
    }
}

impl Deed {
    fn in_words(self) -> &'static str {
        match self {
            Self::Pause => "paused this statement",
            Self::StepAside => "made this statement step aside",
            Self::Stop => "stopped this statement",
            Self::Close => "closed this connection",
            Self::Refuse => "refused this connection",
            Self::LeaveInQueue => "left this statement in the lock queue",
            Self::Spare => "spared this connection",
        }
    }
}
