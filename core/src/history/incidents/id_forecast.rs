//! Warns when transaction ids, multixact ids or multixact members will run out within a day.

use super::{IncidentText, NamedCulprit};
use crate::base::time::{MINUTE, Nanos, SECOND, describe};
use crate::history::session::ClientStatement;
use std::collections::VecDeque;

const DAY: Nanos = 24 * 60 * MINUTE;
/// The rate is taken over at most this long.
const LONGEST_WINDOW: Nanos = 30 * MINUTE;
/// With so few left it warns at any rate, as Postgres does.
const FEW: u64 = 40_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum IdKind {
    Transactions,
    Multixacts,
    Members,
}

#[derive(Clone, Copy, Debug)]
pub struct IdSupply {
    /// The next one to be given out. It wraps around.
    pub next: u32,
    /// How many there are until Postgres refuses more.
    pub left: u64,
    /// The oldest is past the age at which Postgres forces a vacuum. Until then, a fast rate is no
    /// danger, since that vacuum will come.
    pub is_vacuum_due: bool,
}

/// What keeps vacuum from freeing the oldest ids.
#[derive(Clone, Debug)]
pub enum VacuumObstacle {
    Session {
        pid: i32,
        subject: ClientStatement,
    },
    PreparedTransaction,
    Slot(String),
    /// Nothing does, but vacuum has not been through this database.
    Database(String),
}

#[derive(Clone, Copy, Debug)]
pub struct IdWarning {
    counter: IdKind,
    left: u64,
    per_second: f64,
}

pub struct IdForecast {
    counter: IdKind,
    /// When each reading was taken, and how many had been given out since the first.
    readings: VecDeque<(Nanos, u64)>,
    next: u32,
    is_warning: bool,
}

impl IdForecast {
    pub fn new(counter: IdKind) -> Self {
        Self { counter, readings: VecDeque::new(), next: 0, is_warning: false }
    }

    pub fn add(&mut self, position: IdSupply, now: Nanos) -> Option<IdWarning> {
        let step = position.next.wrapping_sub(std::mem::replace(&mut self.next, position.next));
        let used = self.readings.back().map_or(0, |it| it.1 + u64::from(step));
        self.readings.retain(|it| now - it.0 <= LONGEST_WINDOW);
        self.readings.push_back((now, used));
        let (since, before) = self.readings[0];
        let per_second = (used - before) as f64 * SECOND as f64 / (now - since).max(SECOND) as f64;
        let warning = IdWarning { counter: self.counter, left: position.left, per_second };

        // A rate that hovers around the limit makes one incident.
        let horizon = if self.is_warning { 2 * DAY } else { DAY };
        self.is_warning =
            position.left < FEW || (position.is_vacuum_due && warning.time_left() < horizon);
        self.is_warning.then_some(warning)
    }
}

impl IdWarning {
    fn time_left(&self) -> Nanos {
        (self.left.max(1) as f64 / self.per_second * SECOND as f64) as Nanos
    }

    pub fn account(&self, obstacle: &VacuumObstacle) -> IncidentText {
        let (what, refused) = match self.counter {
            IdKind::Transactions => ("Transaction ids", "every write"),
            IdKind::Multixacts => ("Multixact ids", "to let transactions share a row's lock"),
            IdKind::Members => ("Multixact members", "to let transactions share a row's lock"),
        };
        let (left, rate, time) = (self.left, self.per_second.ceil(), self.time_left());
        let outlook = match () {
            () if left == 0 => format!("{what} have run out."),
            () if time > 30 * DAY => format!("{what} are nearly used up: {left} are left."),
            () => format!(
                "{what} will run out in {}: {left} are left, at {rate} a second.",
                describe(time)
            ),
        };
        let mut culprit = NamedCulprit::default();
        let (cause, remedy) = match obstacle {
            VacuumObstacle::Session { pid, subject } => {
                culprit = NamedCulprit::new(*pid, subject, subject.rule_for_client());
                (
                    format!(
                        "An old transaction in process {pid} ({}) holds back vacuum.",
                        subject.in_words()
                    ),
                    format!("End it with pg_terminate_backend({pid}), and then run VACUUM."),
                )
            }
            VacuumObstacle::PreparedTransaction => (
                "An old prepared transaction holds back vacuum.".to_owned(),
                "Commit or roll back the oldest in pg_prepared_xacts, and then run VACUUM."
                    .to_owned(),
            ),
            VacuumObstacle::Slot(name) => (
                format!("Replication slot \"{name}\" holds back vacuum."),
                "Let its consumer catch up, or drop the slot, and then run VACUUM.".to_owned(),
            ),
            VacuumObstacle::Database(name) => (
                format!("Vacuum has not frozen the oldest rows of database \"{name}\"."),
                "Run VACUUM in that database, first on its oldest tables.".to_owned(),
            ),
        };
        IncidentText {
            kind: "wraparound".to_owned(),
            summary: format!("{outlook} {cause}"),
            action: format!(
                "This is only a warning. When none are left, Postgres refuses {refused}."
            ),
            advice: remedy,
            culprit,
        }
    }
}
