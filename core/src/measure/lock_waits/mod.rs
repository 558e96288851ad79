//! The locks that are waited for at one moment.

mod graph;

pub use graph::{Deadlock, Position};

use crate::base::hash::stable_hash;
use crate::base::ids::ProcessId;

/// A set of Postgres's lock modes, with bit 1 for `ACCESS SHARE`.
pub type Modes = u32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Table,
    /// Held by the first in line for a row, while it waits for the row's transaction.
    Tuple,
    /// A transaction's id. Others wait for it when they want a row that it has locked.
    Transaction,
    Advisory,
    /// Other objects, and the snapshots that `CONCURRENTLY` waits for.
    Other,
    /// Given back within a statement, as when a table is extended.
    Brief,
}

/// A process, or the leader of a parallel worker.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Session {
    pub process: ProcessId,
    pub pid: i32,
    /// Not autovacuum, replication, a worker or a prepared transaction.
    pub is_client: bool,
    /// Differs from one of its transactions to the next. Zero outside one.
    pub transaction: u32,
    /// Differs from one of its lock waits to the next.
    pub wait: u64,
}

impl Session {
    /// The session's last answer to the timekeeper is valid while this stays the same.
    pub fn stamp(&self, policy_version: u64) -> u64 {
        stable_hash(&(self, policy_version))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Holder {
    pub session: Session,
    /// The process that took the lock: the session's own, or one of its parallel workers.
    pub process: ProcessId,
    pub modes: Modes,
    pub waits_for_its_client: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Waiter {
    pub session: Session,
    pub mode: Modes,
    pub conflicts: Modes,
}

#[derive(Clone, Debug)]
pub struct Lock {
    pub kind: Kind,
    /// For `Kind::Table`, the table's oid. Zero if that is not in the reader's database.
    pub table: u32,
    pub holders: Vec<Holder>,
    pub queue: Vec<Waiter>,
}

#[derive(Clone, Debug, Default)]
pub struct Waits(pub Vec<Lock>);
