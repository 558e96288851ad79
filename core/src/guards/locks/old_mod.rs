//! Sessions that keep others waiting for a lock: `max_blocking`, and the `locks` guard.
//!
//! The sampler's [`Timekeeper`] looks at the locks that are waited for, and times each transaction that
//! is in the way. It never stops one. It tells the backend which transaction is overdue, and the
//! backend acts only if that is still its transaction, in the right state, and still in the way.

mod decision;
mod earlier_locks;
mod graph;
mod locking_statements;
mod timekeeper;
mod transaction;
mod waits;

pub use decision::{Decision, LockWait, Obstacle};
pub use earlier_locks::LockedTable;
pub use graph::{Deadlock, Position};
pub use locking_statements::LockingStatements;
pub use timekeeper::{Round, Timekeeper};
pub use transaction::{Membership, Transaction, limit_of};
pub use waits::{Blocker, Holder, Kind, Lock, Session, Waiter, Waits, Witnesses};
