//! Whether others cannot go on until this backend does: for its locks, or for its snapshot.

use super::{bytes, global, locks, process};
use pgrx::pg_sys;
use std::ops::Range;
use traffic_control_core::health::Lsn;
use traffic_control_core::shared::ProcessId;

const EVENT_CLASS: u32 = 0xff00_0000;

#[derive(Clone, Copy, Default)]
pub struct Watch {
    /// Replay waits only for the snapshots that there were when it stalled, so not for a later one.
    earlier_stall: Option<Lsn>,
}

impl Watch {
    pub fn begin() -> Self {
        Self { earlier_stall: replay_stalled_at().filter(|_| has_a_snapshot_per_statement()) }
    }

    pub fn blocks_others(self) -> bool {
        locks::blocks_others()
            || blocks_a_deferrable_reader()
            || replay_stalled_at().is_some_and(|at| Some(at) != self.earlier_stall)
    }
}

fn waiting_for(event: &[u8], among: Range<ProcessId>) -> impl Iterator<Item = ProcessId> {
    // SAFETY: reads one word of an entry that is never freed. The names of this class are constants.
    among.filter(move |&other| unsafe {
        let info = (&raw const (*process::entry(other)).wait_event_info).read_volatile();
        info & EVENT_CLASS == pg_sys::PG_WAIT_IPC
            && bytes(pg_sys::pgstat_get_wait_event(info)) == event
    })
}

/// Where a standby's replay stands, if it is waiting for old snapshots to go.
fn replay_stalled_at() -> Option<Lsn> {
    if !process::on_standby() {
        return None;
    }
    // SAFETY: a constant. The startup process is among those that follow the backends.
    let auxiliary = process::count() as ProcessId..unsafe { (*pg_sys::ProcGlobal).allProcCount };
    waiting_for(b"RecoveryConflictSnapshot", auxiliary).next()?;
    // SAFETY: reads shared state under its own lock.
    Some(unsafe { pg_sys::GetXLogReplayRecPtr(std::ptr::null_mut()) })
}

fn has_a_snapshot_per_statement() -> bool {
    global!(XactIsoLevel) < pg_sys::XACT_REPEATABLE_READ as i32
}

/// Whether a `SERIALIZABLE READ ONLY DEFERRABLE` transaction waits for this one to end.
fn blocks_a_deferrable_reader() -> bool {
    global!(XactIsoLevel) == pg_sys::XACT_SERIALIZABLE as i32
        && waiting_for(b"SafeSnapshot", 0..process::count() as ProcessId).any(|reader| {
            locks::ask_for_blockers(pg_sys::pg_safe_snapshot_blocking_pids, reader)
                .contains(&global!(MyProcPid))
        })
}
