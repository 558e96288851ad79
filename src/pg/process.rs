//! This process and the others of the server.

use super::{global, raw};
use pgrx::pg_sys::{self, PGPROC};
use traffic_control_core::base::ids::ProcessId;

/// The processes that can run statements or be workers; they come first in the process array.
pub fn count() -> usize {
    global!(MaxBackends) as usize
}

/// The entry lasts as long as shared memory does, but other processes write to it.
pub fn entry(process: ProcessId) -> *mut PGPROC {
    // SAFETY: `ProcGlobal` is set before any process but the postmaster starts.
    unsafe { (*pg_sys::ProcGlobal).allProcs }.wrapping_add(process as usize)
}

pub fn id_of(process: *mut PGPROC) -> ProcessId {
    ((process.addr() - entry(0).addr()) / size_of::<PGPROC>()) as ProcessId
}

pub fn me() -> ProcessId {
    id_of(global!(MyProc))
}

pub fn wake(process: ProcessId) {
    // SAFETY: anyone may set a process's latch, whether or not it is running.
    unsafe { pg_sys::SetLatch(&raw mut (*entry(process)).procLatch) }
}

pub fn pid_of(process: ProcessId) -> i32 {
    // SAFETY: reads one word of an entry that is never freed.
    unsafe { (&raw const (*entry(process)).pid).read_volatile() }
}

pub fn waits_for_a_lock(process: ProcessId) -> bool {
    // SAFETY: reads one word of an entry that is never freed, without following it.
    !unsafe { (&raw const (*entry(process)).waitLock).read_volatile() }.is_null()
}

/// The process that this parallel worker works for.
pub fn leader() -> Option<ProcessId> {
    // SAFETY: a worker has an entry, and only it changes this field.
    let leader = unsafe { (*pg_sys::MyProc).lockGroupLeader };
    (!leader.is_null()).then(|| id_of(leader))
}

pub fn workers_of(leader: ProcessId) -> impl Iterator<Item = ProcessId> {
    (0..count() as ProcessId).filter(move |&other| {
        // SAFETY: reads one word of an entry that is never freed, without following it.
        let its_leader = unsafe { (&raw const (*entry(other)).lockGroupLeader).read_volatile() };
        other != leader && its_leader == entry(leader)
    })
}

/// What it waits for, as `pg_stat_activity` has it, or zero.
pub fn wait_event_of(process: ProcessId) -> u32 {
    // SAFETY: reads one word of an entry that is never freed.
    unsafe { (&raw const (*entry(process)).wait_event_info).read_volatile() }
}

/// The bytes of WAL that this process has written, and of data that it has read into buffers.
#[inline(always)]
pub fn wal_and_reads() -> (i64, i64) {
    let blocks = global!(pgBufferUsage).shared_blks_read + global!(pgBufferUsage).local_blks_read;
    (global!(pgWalUsage).wal_bytes as i64, blocks * i64::from(pg_sys::BLCKSZ))
}

#[inline]
pub fn serves_a_client() -> bool {
    global!(MyBackendType) == pg_sys::BackendType::B_BACKEND && !global!(IsBinaryUpgrade)
}

#[inline]
pub fn is_logging_in() -> bool {
    global!(Mode) == pg_sys::ProcessingMode::InitProcessing
}

#[inline]
pub fn has_written() -> bool {
    // SAFETY: reads a variable.
    unsafe { raw::GetTopTransactionIdIfAny() != pg_sys::InvalidTransactionId }
}

#[inline]
pub fn on_standby() -> bool {
    // SAFETY: reads a flag.
    unsafe { raw::RecoveryInProgress() }
}

pub fn is_in_transaction() -> bool {
    // SAFETY: reads the transaction's state.
    unsafe { pg_sys::IsTransactionState() }
}

pub fn is_in_transaction_block() -> bool {
    // SAFETY: reads the transaction's state.
    unsafe { pg_sys::IsTransactionBlock() }
}

pub fn is_in_parallel_mode() -> bool {
    // SAFETY: reads the transaction's state.
    unsafe { pg_sys::IsInParallelMode() }
}

/// `callback` runs while this process can still take locks.
pub fn on_exit(callback: extern "C-unwind" fn(i32, pg_sys::Datum)) {
    // SAFETY: the callback is static.
    unsafe { pg_sys::on_shmem_exit(Some(callback), pg_sys::Datum::null()) };
}

/// The startup process is among the auxiliary ones, which follow the backends.
pub fn count_with_auxiliary() -> ProcessId {
    // SAFETY: a constant.
    unsafe { (*pg_sys::ProcGlobal).allProcCount }
}
