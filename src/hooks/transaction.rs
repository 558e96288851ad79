//! The ends of transactions, where a statement is settled if nothing else did.

use super::{quietly, shielded};
use crate::pg::{Local, clock, global, process, raw};
use crate::statement::cutoff;
use crate::{shmem, statement};
use pgrx::pg_sys::{self, MemoryContextCallback, SubTransactionId, SubXactEvent, XactEvent};
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::Relaxed;

pub fn install() {
    // SAFETY: the callbacks are static, and children of the postmaster inherit them.
    unsafe {
        pg_sys::RegisterXactCallback(Some(transaction_event), null_mut());
        pg_sys::RegisterSubXactCallback(Some(subtransaction_event), null_mut());
    }
}

unsafe extern "C-unwind" fn transaction_event(event: XactEvent::Type, _: *mut c_void) {
    crate::health::commits::observe(event);
    match event {
        // SAFETY: an error is allowed here, and this frame owns nothing.
        XactEvent::XACT_EVENT_PRE_COMMIT => unsafe { shielded(cutoff::before_commit) },
        XactEvent::XACT_EVENT_COMMIT | XactEvent::XACT_EVENT_PREPARE => ended(End::Commit),
        XactEvent::XACT_EVENT_ABORT => ended(End::Abort),
        XactEvent::XACT_EVENT_PARALLEL_COMMIT | XactEvent::XACT_EVENT_PARALLEL_ABORT => {
            quietly(report_to_leader)
        }
        _ => {}
    }
}

unsafe extern "C-unwind" fn subtransaction_event(
    event: SubXactEvent::Type,
    _: SubTransactionId,
    _: SubTransactionId,
    _: *mut c_void,
) {
    if event == SubXactEvent::SUBXACT_EVENT_ABORT_SUB {
        ended(End::SubtransactionAbort);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum End {
    Commit,
    Abort,
    SubtransactionAbort,
}

#[inline]
fn ended(end: End) {
    cutoff::after_commit_or_abort();
    // With a portal still active, a function or procedure ended it, and the statement goes on.
    if !global!(ActivePortal).is_null() && !global!(proc_exit_inprogress) {
        return;
    }
    quietly(|| {
        statement::abandon();
        // Postgres forgets the statement's text before it aborts for an error, but not for ROLLBACK.
        let failed = end != End::Commit && global!(debug_query_string).is_null();
        if failed {
            statement::discard_cpu();
        }
        if end != End::SubtransactionAbort && statement::transaction_ended(failed) {
            charge_after_cleanup();
        }
    });
}

/// After its last event a transaction still deletes files and sends invalidations, which can cost more
/// than its statements did. Freeing its memory is the last thing that it does.
#[inline]
fn charge_after_cleanup() {
    /// It has a function just while it is registered.
    static CALLBACK: Local<Cell<MemoryContextCallback>> =
        Local(Cell::new(MemoryContextCallback { func: None, arg: null_mut(), next: null_mut() }));

    unsafe extern "C-unwind" fn charge(_: *mut c_void) {
        CALLBACK.update(|callback| MemoryContextCallback { func: None, ..callback });
        quietly(statement::charge_commit);
    }

    let memory = global!(TopTransactionContext);
    if CALLBACK.get().func.is_none() && !memory.is_null() {
        CALLBACK.update(|callback| MemoryContextCallback { func: Some(charge), ..callback });
        // SAFETY: the callback is static, and in no list: Postgres unlinks one before it calls it.
        unsafe { raw::MemoryContextRegisterResetCallback(memory, CALLBACK.as_ptr()) };
    }
}

/// A leader waits for its workers to exit before its statement ends, even after an error.
fn report_to_leader() {
    if let Some((segment, leader)) = shmem::segment().zip(process::leader()) {
        (segment.processes[leader as usize].worker_cpu).fetch_add(clock::cpu(), Relaxed);
    }
}
