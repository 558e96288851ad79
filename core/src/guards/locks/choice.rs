//! What DDL decides while it waits for a table lock, and how that is put into words.

use super::step_aside::{BlockingLimit, LimitBreach};
use crate::base::time::describe;
use crate::measure::lock_waits::{LockSession, name_processes};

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
pub enum DdlChoice {
    /// In warn mode, it only says so.
    StepAside(LimitBreach),
    /// Give the locks back, and take them again at once in another order.
    AvoidDeadlock(BlockingLimit),
    Decline(LimitBreach, Obstacle),
}

/// A wait for a table lock, as messages and the `activity` view show it.
#[derive(Default)]
pub struct LockWait {
    /// The lock, in words.
    pub wanted: String,
    pub blockers: Vec<LockSession>,
    /// The pid of one process that it keeps waiting.
    pub held_up: i32,
}

impl LockWait {
    fn name_blockers(&self) -> String {
        match self.blockers.is_empty() {
            true => "the statements ahead of it".to_owned(),
            false => name_processes(&self.blockers),
        }
    }
}

impl DdlChoice {
    pub fn breach(&self) -> LimitBreach {
        match *self {
            Self::StepAside(breach) | Self::Decline(breach, _) => breach,
            Self::AvoidDeadlock(limit) => LimitBreach { limit, blocked_for: 0 },
        }
    }

    pub fn limit(&self) -> BlockingLimit {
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
