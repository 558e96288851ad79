//! The locks that are waited for at one moment.

mod graph;

pub use graph::{Deadlock, QueuePosition};

use crate::base::hash::stable_hash;
use crate::base::ids::ProcessId;
use crate::base::time::{MILLISECOND, Nanos, UnixMicros};
use bytemuck::Zeroable;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// A set of Postgres's lock modes, with bit 1 for `ACCESS SHARE`.
pub type Modes = u32;

/// The modes in which queries and DML lock a table: up to `ROW EXCLUSIVE`.
pub const MODES_OF_QUERIES: Modes = 0b1110;

/// The commands that run queries or DML. Any other may lock a table as they do, but is DDL or upkeep.
const QUERIES: &str =
    "SELECT,INSERT,UPDATE,DELETE,MERGE,COPY,CALL,DO,EXECUTE,EXPLAIN,DECLARE CURSOR,FETCH,MOVE";

/// Only migration tools use the tables in which they record their progress.
const TOOL_TABLES: &str = "version,versions,versioninfo,alembic_version,goose_db_version,sequelizemeta,atlas_schema_revisions";
const PARTS_OF_TOOL_TABLES: &str = "migrat,schema_history,schema_version,databasechangelog";

pub fn is_table_of_a_migration_tool(name: &str) -> bool {
    let name = name.to_lowercase();
    TOOL_TABLES.split(',').any(|it| it == name)
        || PARTS_OF_TOOL_TABLES.split(',').any(|part| name.contains(part))
}

/// Postgres's lock manager.
pub trait LockSource: Sync {
    /// All waits if one is at least this old, or else none. Testing the age takes no lock.
    fn waits(&self, age: Nanos) -> Waits;
    /// For a checkpoint.
    fn own_state(&self) -> OwnLockState;
}

/// What Postgres knows of the calling backend.
#[derive(Clone, Copy, Default)]
pub struct OwnLockState {
    pub session: LockSession,
    pub waits_for_a_table: bool,
    pub step_aside: StepAsideState,
    pub is_committing: bool,
    pub is_in_a_trigger: bool,
    /// That waits for transactions as DML does for a row.
    pub is_making_a_slot: bool,
    /// The session or its role has set `idle_in_transaction_session_timeout` to zero, as `pg_dump` does.
    pub has_turned_idle_timeout_off: bool,
    pub message_sent_at: UnixMicros,
}

impl OwnLockState {
    /// `command` is `None` for a statement that is still being parsed or planned.
    pub fn runs_a_query(&self, command: Option<&str>) -> bool {
        !self.is_making_a_slot
            && command.is_none_or(|it| QUERIES.split(',').any(|query| query == it))
    }
}

/// A duration in shared memory that is valid for one transaction of a backend, and for no later one.
#[derive(Zeroable)]
pub struct TimeInTransaction(AtomicU64);

impl TimeInTransaction {
    pub fn set(&self, transaction: u32, time: Nanos) {
        let millis = u32::try_from(time / MILLISECOND).unwrap_or(u32::MAX);
        self.0.store(u64::from(transaction) << 32 | u64::from(millis), Relaxed);
    }

    pub fn get(&self, transaction: u32) -> Option<Nanos> {
        Self::unpack(self.0.load(Relaxed), transaction)
    }

    /// Clears it, whichever transaction it is about.
    pub fn take(&self, transaction: u32) -> Option<Nanos> {
        Self::unpack(self.0.swap(0, Relaxed), transaction)
    }

    fn unpack(word: u64, transaction: u32) -> Option<Nanos> {
        (word != 0 && word >> 32 == u64::from(transaction))
            .then(|| Nanos::from(word as u32) * MILLISECOND)
    }
}

/// What DDL that waits for a table will do if it keeps others waiting.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum StepAsideState {
    /// Its locks were not taken ahead, so it cannot give them back.
    #[default]
    Unforeseen,
    Stays,
    Willing,
    /// It must step aside at its next look.
    Urged,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LockKind {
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
pub struct LockSession {
    pub process: ProcessId,
    pub pid: i32,
    /// Not autovacuum, replication, a worker or a prepared transaction.
    pub is_client: bool,
    /// Differs from one of its transactions to the next. Zero outside one.
    pub transaction: u32,
    /// Differs from one of its lock waits to the next.
    pub wait: u64,
}

impl LockSession {
    /// The session's last answer to the timekeeper is valid while this stays the same.
    pub fn stamp(&self, policy_version: u64) -> u64 {
        stable_hash(&(self, policy_version))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct LockHolder {
    pub session: LockSession,
    /// The process that took the lock: the session's own, or one of its parallel workers.
    pub process: ProcessId,
    pub modes: Modes,
    pub waits_for_its_client: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct LockWaiter {
    pub session: LockSession,
    pub mode: Modes,
    pub conflicts: Modes,
}

#[derive(Clone, Debug)]
pub struct AwaitedLock {
    pub kind: LockKind,
    /// For `LockKind::Table`, the table's oid. Zero if that is not in the reader's database.
    pub table: u32,
    pub holders: Vec<LockHolder>,
    pub queue: Vec<LockWaiter>,
}

#[derive(Clone, Debug, Default)]
pub struct Waits(pub Vec<AwaitedLock>);

/// Such as "processes 12, 15 and 3 more". There must be at least one.
pub fn name_processes(sessions: &[LockSession]) -> String {
    const MOST_NAMED: usize = 5;
    let name = |it: &LockSession| match it.pid {
        0 => "0 (a prepared transaction)".to_owned(),
        pid => pid.to_string(),
    };
    let named = sessions.iter().take(MOST_NAMED).map(name).collect::<Vec<_>>().join(", ");
    match sessions.len() {
        0 | 1 => format!("process {named}"),
        2..=MOST_NAMED => format!("processes {named}"),
        count => format!("processes {named} and {} more", count - MOST_NAMED),
    }
}
