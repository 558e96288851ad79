//! The ends of transactions, where a statement is settled if nothing else did.

use crate::driver::{self, quietly, shielded};
use crate::guards;
use crate::pg::{Local, cancel, global, process, raw};
use crate::workers::health;
use pgrx::pg_sys::XactEvent::{self, *};
use pgrx::pg_sys::{self, MemoryContextCallback, SubTransactionId, SubXactEvent};
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;

pub fn install() {
    // SAFETY: the callbacks are static, and children of the postmaster inherit them.
    unsafe {
        pg_sys::RegisterXactCallback(Some(transaction_event), null_mut());
        pg_sys::RegisterSubXactCallback(Some(subtransaction_event), null_mut());
    }
}

#[unsafe(link_section = ".text.every_statement")]
extern "C-unwind" fn transaction_event(event: XactEvent::Type, _: *mut c_void) {
    health::commits::observe(event);
    match event {
        // SAFETY: an error is allowed here, and this frame owns nothing.
        XACT_EVENT_PRE_COMMIT if !process::is_logging_in() => unsafe {
            shielded(|| guards::before_commit().and_then(|()| cancel::before_commit()))
        },
        XACT_EVENT_COMMIT => ended(false),
        _ => rare_event(event),
    }
}

#[cold]
#[inline(never)]
fn rare_event(event: XactEvent::Type) {
    match event {
        // SAFETY: as for any other transaction that is about to commit.
        XACT_EVENT_PRE_COMMIT => unsafe { shielded(driver::log_in) },
        XACT_EVENT_PREPARE => ended(false),
        XACT_EVENT_ABORT => ended(has_failed()),
        XACT_EVENT_PARALLEL_COMMIT | XACT_EVENT_PARALLEL_ABORT => driver::checkpoint::end_worker(),
        _ => {}
    }
}

extern "C-unwind" fn subtransaction_event(
    event: SubXactEvent::Type,
    _: SubTransactionId,
    _: SubTransactionId,
    _: *mut c_void,
) {
    if event == SubXactEvent::SUBXACT_EVENT_ABORT_SUB && has_failed() && !statement_goes_on() {
        cancel::after_commit_or_abort();
        quietly(|connection| {
            connection.abandon();
            connection.discard_cpu();
        });
    }
}

/// Postgres forgets the statement's text before it aborts for an error, but not for `ROLLBACK`, or for
/// an error that a function catches.
fn has_failed() -> bool {
    global!(debug_query_string).is_null()
}

/// With a portal still active, a function or procedure ended the transaction.
#[inline]
fn statement_goes_on() -> bool {
    !global!(ActivePortal).is_null() && !global!(proc_exit_inprogress)
}

#[inline(never)]
#[unsafe(link_section = ".text.every_statement")]
fn ended(failed: bool) {
    cancel::after_commit_or_abort();
    driver::checkpoint::start_if_worker();
    let is_owed = !statement_goes_on()
        && quietly(|connection| {
            connection.abandon();
            if failed {
                connection.discard_cpu();
            }
            connection.transaction_ended(failed)
        });
    if is_owed {
        charge_after_cleanup();
    }
}

/// After its last event a transaction still deletes files and sends invalidations, which can cost more
/// than its statements did. Freeing its memory is the last thing that it does.
fn charge_after_cleanup() {
    /// It has a function just while it is registered.
    static CALLBACK: Local<Cell<MemoryContextCallback>> =
        Local(Cell::new(MemoryContextCallback { func: None, arg: null_mut(), next: null_mut() }));

    extern "C-unwind" fn charge(_: *mut c_void) {
        CALLBACK.update(|callback| MemoryContextCallback { func: None, ..callback });
        quietly(|it| it.charge_commit(true));
    }

    let memory = global!(TopTransactionContext);
    if CALLBACK.get().func.is_none() && !memory.is_null() {
        CALLBACK.update(|callback| MemoryContextCallback { func: Some(charge), ..callback });
        // SAFETY: the callback is static, and in no list: Postgres unlinks one before it calls it.
        unsafe { raw::MemoryContextRegisterResetCallback(memory, CALLBACK.as_ptr()) };
    }
}
