//! What the server's processes are doing.

use super::{bytes, compat, process};
use pgrx::pg_sys::{self, BackendState, BackendType, PGPROC};
use traffic_control_core::base::ids::ProcessId;

/// A row of `pg_stat_activity`.
pub struct BackendStatus {
    pub pid: i32,
    pub kind: BackendType::Type,
    pub state: BackendState::Type,
    pub has_database: bool,
    pub application_name: String,
}

pub fn all() -> Vec<BackendStatus> {
    // SAFETY: the entries are this process's own copies, which last until they are cleared.
    unsafe {
        let all = compat::backends()
            .map(|status| BackendStatus {
                pid: status.st_procpid,
                kind: status.st_backendType,
                state: status.st_state,
                has_database: status.st_databaseid != pg_sys::InvalidOid,
                application_name: String::from_utf8_lossy(bytes(status.st_appname)).into_owned(),
            })
            .collect();
        pg_sys::pgstat_clear_backend_activity_snapshot();
        all
    }
}

impl BackendStatus {
    pub fn waits_for(&self, event: &str) -> bool {
        // SAFETY: entries of the process array are never freed, and the event's name is a constant.
        unsafe {
            let entry = match self.kind {
                BackendType::B_BACKEND => pg_sys::BackendPidGetProc(self.pid),
                _ => pg_sys::AuxiliaryPidGetProc(self.pid),
            };
            !entry.is_null() && {
                let waiting = (&raw const (*entry).wait_event_info).read_volatile();
                bytes(pg_sys::pgstat_get_wait_event(waiting)) == event.as_bytes()
            }
        }
    }

    pub fn is_executing(&self) -> bool {
        match self.state {
            BackendState::STATE_RUNNING | BackendState::STATE_FASTPATH => true,
            // With track_activities off.
            BackendState::STATE_DISABLED => !self.waits_for("ClientRead"),
            _ => false,
        }
    }
}

/// The WAL positions for which processes are waiting on a synchronous standby.
pub fn awaited_positions() -> impl Iterator<Item = u64> {
    // SAFETY: reads one word of an entry that is never freed.
    let awaited = |entry: *mut PGPROC| unsafe { (&raw const (*entry).waitLSN).read_volatile() };
    let entries = (0..process::count() as ProcessId).map(process::entry);
    entries.map(awaited).filter(|&position| position != 0)
}

/// The transactions since the oldest that any database or replication slot still needs.
pub fn xmin_age() -> i32 {
    // SAFETY: both only read shared memory.
    let (horizon, next) = unsafe {
        (
            pg_sys::GetOldestNonRemovableTransactionId(std::ptr::null_mut()),
            pg_sys::ReadNextFullTransactionId(),
        )
    };
    (next.value as u32).wrapping_sub(horizon.into_inner()).cast_signed().max(0)
}
