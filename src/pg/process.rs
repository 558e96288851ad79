//! This process and the others of the server.

use super::{clock, global, raw};
use pgrx::pg_sys::{self, PGPROC};
use traffic_control_core::shared::ProcessId;
use traffic_control_core::time::Nanos;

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

pub fn with_pid(pid: i32) -> Option<ProcessId> {
    // SAFETY: searches the process array.
    Some(unsafe { pg_sys::BackendPidGetProc(pid) }).filter(|entry| !entry.is_null()).map(id_of)
}

/// The process that this parallel worker works for.
pub fn leader() -> Option<ProcessId> {
    // SAFETY: a worker has an entry, and only it changes this field.
    let leader = unsafe { (*pg_sys::MyProc).lockGroupLeader };
    (!leader.is_null()).then(|| id_of(leader))
}

/// The CPU that a backend's live parallel workers have used. Safe in a signal handler.
pub fn cpu_of_workers(backend: ProcessId) -> Nanos {
    let others = (0..count() as ProcessId).filter(|&other| other != backend).map(entry);
    let pids = others.filter_map(|other| {
        // SAFETY: reads two words without following them.
        let (leader, pid) = unsafe {
            (
                (&raw const (*other).lockGroupLeader).read_volatile(),
                (&raw const (*other).pid).read_volatile(),
            )
        };
        (leader == entry(backend) && pid != 0).then_some(pid)
    });
    pids.map(clock::cpu_of).sum()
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

/// `callback` runs while this process can still take locks.
pub fn on_exit(callback: extern "C-unwind" fn(i32, pg_sys::Datum)) {
    // SAFETY: the callback is static.
    unsafe { pg_sys::on_shmem_exit(Some(callback), pg_sys::Datum::null()) };
}
