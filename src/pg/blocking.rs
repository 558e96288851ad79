//! Whether others cannot go on until this backend does: for its locks, or for its snapshot.

use super::{bytes, global, locks, process};
use pgrx::pg_sys;
use std::ops::Range;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::measure::health::Lsn;

const EVENT_CLASS: u32 = 0xff00_0000;
/// Replay of `DROP TABLESPACE` waits for every transaction, if any has temporary files there.
const TABLESPACE_CONFLICT: &[u8] = b"RecoveryConflictTablespace";

#[derive(Clone, Copy, Default)]
pub struct BlockingWatch {
    /// Replay waits only for the snapshots that there were when it stalled, so not for a later one.
    earlier_stall: Option<Lsn>,
}

impl BlockingWatch {
    pub fn begin() -> Self {
        Self { earlier_stall: replay_stalled_at().filter(|_| has_a_snapshot_per_statement()) }
    }

    pub fn blocks_others(self) -> bool {
        locks::blocks_others()
            || blocks_a_deferrable_reader()
            || replay_stalled_at().is_some_and(|at| Some(at) != self.earlier_stall)
    }
}

/// For a statement that is running, and so may have pinned a buffer too.
pub fn running_statement_blocks_others(has_rare_wait: bool) -> bool {
    let blocks_rare_wait = || {
        blocks_a_deferrable_reader()
            || replay_stalled_at().is_some()
            || waiting_for(TABLESPACE_CONFLICT, auxiliary()).next().is_some()
            || holds_an_awaited_pin()
    };
    locks::blocks_others() || holds_an_internal_lock() || (has_rare_wait && blocks_rare_wait())
}

/// Others only try for a lock on a page or on a table's growth, so no wait shows that they want it. An
/// insert that finds GIN's pending list locked, for one, lets the list grow.
fn holds_an_internal_lock() -> bool {
    use pg_sys::LockTagType::{LOCKTAG_PAGE, LOCKTAG_RELATION_EXTEND};
    let tags = super::lock_waits::tags_of(process::me());
    tags.iter().any(|it| matches!(it.locktag_type.into(), LOCKTAG_PAGE | LOCKTAG_RELATION_EXTEND))
}

/// Postgres does not say who has pinned a buffer, so any statement on a vacuum's table may have.
fn holds_an_awaited_pin() -> bool {
    // SAFETY: reads shared state, and this backend's own pins.
    (process::on_standby() && unsafe { pg_sys::HoldingBufferPinThatDelaysRecovery() })
        || (0..process::count() as ProcessId)
            .filter(|&it| waits_for_a_pin(it))
            .any(locks::shares_a_table_with)
}

fn waits_for_a_pin(process: ProcessId) -> bool {
    const BUFFER_PIN: u32 = 0x0400_0000;
    process::wait_event_of(process) & EVENT_CLASS == BUFFER_PIN
}

/// Differs whenever the processes that wait for a buffer pin or a snapshot do. Zero if there are none.
pub fn rare_waits() -> u64 {
    let waiters = (0..process::count_with_auxiliary()).filter(|&it| {
        let waits_for = |event| waiting_for(event, it..it + 1).next().is_some();
        waits_for_a_pin(it)
            || [b"RecoveryConflictSnapshot", TABLESPACE_CONFLICT, b"SafeSnapshot"]
                .into_iter()
                .any(waits_for)
    });
    waiters.fold(0, |sum, waiter| sum.rotate_left(13) ^ (u64::from(waiter) + 1))
}

fn waiting_for(event: &[u8], among: Range<ProcessId>) -> impl Iterator<Item = ProcessId> {
    among.filter(move |&other| {
        let info = process::wait_event_of(other);
        // SAFETY: the names of this class are constants.
        info & EVENT_CLASS == pg_sys::PG_WAIT_IPC
            && unsafe { bytes(pg_sys::pgstat_get_wait_event(info)) } == event
    })
}

fn auxiliary() -> Range<ProcessId> {
    process::count() as ProcessId..process::count_with_auxiliary()
}

/// Where a standby's replay stands, if it is waiting for old snapshots to go.
fn replay_stalled_at() -> Option<Lsn> {
    if !process::on_standby() {
        return None;
    }
    waiting_for(b"RecoveryConflictSnapshot", auxiliary()).next()?;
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
