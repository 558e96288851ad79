//! A subtransaction that is always over when our code returns.

use super::global;
use super::report::{Fallible, Thrown, catch, contain};
use pgrx::pg_sys::{self, ErrorData};
use std::ffi::c_char;

unsafe extern "C-unwind" {
    fn BeginInternalSubTransaction(name: *const c_char);
    fn ReleaseCurrentSubTransaction();
    fn RollbackAndReleaseCurrentSubTransaction();
    fn XLogSetAsyncXactLSN(end: pg_sys::XLogRecPtr);
    fn ReThrowError(error: *mut ErrorData);
}

/// Keeps what `body` did if it returns true. Otherwise, and before an error goes on, rolls it back.
pub fn attempt(body: impl FnOnce() -> Fallible<bool>) -> Fallible<bool> {
    let outer = (global!(CurrentMemoryContext), global!(CurrentResourceOwner));
    // SAFETY: both belong to the statement, which is still running.
    let go_back =
        || unsafe { (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = outer };
    // SAFETY: the closure owns nothing.
    unsafe { catch(|| BeginInternalSubTransaction(std::ptr::null())) }?;
    let outcome = contain(body);
    let is_kept = matches!(outcome, Ok(Ok(true)));
    // SAFETY: as PL/pgSQL ends a block: an error is copied to the outer memory, and taken off the stack.
    let (outcome, ended) = unsafe {
        pg_sys::CurrentMemoryContext = outer.0;
        let set_aside = |thrown: Thrown| (pg_sys::CopyErrorData(), thrown.discard()).0;
        let outcome = outcome.map(|it| it.map_err(set_aside));
        (outcome, catch(|| if is_kept { ReleaseCurrentSubTransaction() } else { roll_back() }))
    };
    go_back();
    ended?;
    match outcome {
        Ok(Ok(_)) => Ok(is_kept),
        // SAFETY: the closure owns nothing.
        Ok(Err(error)) => unsafe { catch(|| ReThrowError(error)) }.map(|()| false),
        Err(fault) => std::panic::resume_unwind(Box::new(fault)),
    }
}

/// # Safety
/// As for `catch`, in a subtransaction of ours.
unsafe fn roll_back() {
    // SAFETY: the caller's promise.
    unsafe {
        RollbackAndReleaseCurrentSubTransaction();
        // Standbys free its locks when they get the record, which nothing else may flush for a while.
        XLogSetAsyncXactLSN(global!(XactLastRecEnd));
    }
}
