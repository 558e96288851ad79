//! What DDL decides while it waits for a table lock, and how that is put into words.

use super::Session;
use super::step_aside::{Breach, Limit};
use crate::base::time::describe;

/// Why DDL stays in a lock's queue although it keeps others waiting.
#[derive(Clone, Debug, PartialEq)]
pub enum Obstacle {
    /// Losing its place could make it time out where it would succeed on stock Postgres.
    Timeout,
    /// Its transaction has locked this table or rows of it, for which queries could wait.
    EarlierLock(String),
    /// A `CONCURRENTLY` command would get the table, and then wait for this transaction.
    Concurrently,
    Deadlock,
    Unforeseen,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Decision {
    /// In warn mode, it only says so.
    StepAside(Breach),
    /// Give the locks back, and take them again at once in another order.
    AvoidDeadlock(Limit),
    Decline(Breach, Obstacle),
}

/// A wait for a table lock, as messages and the `activity` view show it.
#[derive(Default)]
pub struct LockWait {
    /// The lock, in words.
    pub wanted: String,
    pub blockers: Vec<Session>,
    /// The pid of one process that it keeps waiting.
    pub held_up: i32,
}

impl LockWait {
    /// Such as "processes 12, 15 and 3 more".
    fn name_blockers(&self) -> String {
        const MOST_NAMED: usize = 5;
        let name = |it: &Session| match it.pid {
            0 => "0 (a prepared transaction)".to_owned(),
            pid => pid.to_string(),
        };
        let named = self.blockers.iter().take(MOST_NAMED).map(name).collect::<Vec<_>>().join(", ");
        match self.blockers.len() {
            0 => "the statements ahead of it".to_owned(),
            1 => format!("process {named}"),
            2..=MOST_NAMED => format!("processes {named}"),
            count => format!("processes {named} and {} more", count - MOST_NAMED),
        }
    }
}

impl Decision {
    pub fn breach(&self) -> Breach {
        match *self {
            Self::StepAside(breach) | Self::Decline(breach, _) => breach,
            Self::AvoidDeadlock(limit) => Breach { limit, blocked_for: 0 },
        }
    }

    pub fn limit(&self) -> Limit {
        self.breach().limit
    }

    pub fn detail(&self, wait: &LockWait) -> String {
        let (wanted, held_up, blockers) = (&wait.wanted, wait.held_up, wait.name_blockers());
        let harm = match self {
            Self::AvoidDeadlock(_) => "a deadlock formed over a lock that it had just taken".into(),
            _ => format!(
                "it kept others, such as process {held_up}, waiting for {}",
                describe(self.breach().blocked_for)
            ),
        };
        format!("While it waited for {wanted}, {harm}. It was blocked by {blockers}.")
    }

    pub fn hint(&self, wait: &LockWait) -> String {
        let what_it_does = match self {
            Self::StepAside(_) if !self.limit().is_enforced() => {
                "It does not step aside, since the mode is warn."
            }
            Self::StepAside(_) => "It steps aside, and tries again about once a second.",
            Self::AvoidDeadlock(_) => "It gives its locks back, and takes them in another order.",
            Self::Decline(_, obstacle) => &format!("It does not step aside, {}", obstacle.reason()),
        };
        format!("{what_it_does} It has to wait for {}.", wait.name_blockers())
    }
}

impl Obstacle {
    fn reason(&self) -> String {
        let reason = match self {
            Self::Timeout => {
                "since it has a lock_timeout, statement_timeout or transaction_timeout \
                 that could then expire."
            }
            Self::EarlierLock(table) => &format!(
                "since its transaction holds locks on \"{table}\" or its rows, over which the others \
                 could deadlock with it. Run it in a transaction of its own."
            ),
            Self::Concurrently => {
                "since a CONCURRENTLY command behind it would then deadlock with it."
            }
            Self::Deadlock => "since it is in a deadlock that Postgres has to end.",
            Self::Unforeseen => "since this lock was not taken ahead. Set a lock_timeout.",
        };
        reason.to_owned()
    }
}
