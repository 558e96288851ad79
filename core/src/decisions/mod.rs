//! What budgets and guards decide, and the one place that counts, lists and logs it.

pub mod counters;
mod decision;
pub mod event_counts;
pub mod events;
pub mod harm;
pub mod log_limit;

pub use decision::{Decider, Decision, Message, Outcome, SqlState, Verb};

use crate::base::host::Host;
use crate::base::memory::{Locked, SharedMemory};
use crate::base::time::Nanos;
use crate::policy::{GuardName, Policy};
use counters::Counters;
use events::{Event, Events};
use log_limit::LogLine;
use std::sync::atomic::Ordering::Relaxed;
use strum::VariantArray;

/// A decision that the client or the server log must hear of.
#[derive(Debug, PartialEq)]
pub struct Notice {
    pub level: Level,
    pub outcome: Outcome,
    pub code: SqlState,
    pub message: Message,
    /// False once the budget or guard has had its share of the log.
    pub is_logged: bool,
    /// Whom and what the notice is about. Postgres logs that by itself only for an error.
    pub subject: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Level {
    /// The client does not hear of it.
    Log,
    Warning,
    Error,
    /// Closes the connection.
    Fatal,
}

#[derive(Clone)]
pub struct Decisions {
    pub counters: &'static Counters,
    pub events: Locked<Events>,
    pub harm: Locked<harm::HarmTable>,
    host: &'static dyn Host,
}

impl Decisions {
    pub fn new(memory: &mut impl SharedMemory, host: &'static dyn Host) -> Self {
        Self { counters: memory.one(), events: memory.locked(0), harm: memory.locked(0), host }
    }

    /// Counts the decision and adds it to the events. `about` has the date and the client.
    pub fn record(&self, decision: Decision, about: &Event, now: Nanos) -> Option<Notice> {
        let event = decision.as_event(about);
        self.events.with(|events| events.record(&event, decision.is_routine));
        let tally = self.counters.of(&decision.by);
        tally.inspect(|it| it.count(event.outcome, event.at));

        let level = decision.level()?;
        let line = tally.map_or(LogLine::Write, |it| it.log.offer(now));
        if line == (LogLine::LeaveOut { first: true }) {
            self.counters.has_left_out_lines.store(true, Relaxed);
            self.host.wake_watch();
        }
        let is_logged = line == LogLine::Write;
        let code = if level < Level::Error { SqlState::Warning } else { decision.code };
        Some(Notice {
            level,
            outcome: event.outcome,
            code,
            message: decision.message,
            is_logged,
            subject: None,
        })
    }

    /// A line for each guard and budget that has left messages out of the log since the last call.
    pub fn take_left_out_lines(&self, policy: &Policy) -> Vec<String> {
        let guards = GuardName::VARIANTS.iter().filter_map(|&guard| {
            let count = self.counters.of_guard(guard).log.take_left_out();
            (count > 0).then(|| format!("the {guard} guard: {count} more actions were not logged"))
        });
        let budgets = policy.budgets.iter().filter_map(|budget| {
            let (name, count) =
                (&budget.spec.name, self.counters.of_budget(budget.id)?.log.take_left_out());
            (count > 0).then(|| {
                format!("budget \"{name}\": {count} more refusals and warnings were not logged")
            })
        });
        guards.chain(budgets).collect()
    }
}
