//! Moments in the postmaster's life for which Postgres has no hook.

use super::report::contain;
use super::{Local, global};
use pgrx::pg_sys::{self, Datum};
use std::cell::Cell;
use std::ffi::c_int;

type Action = Local<Cell<fn()>>;

/// Children inherit the registration, and the postmaster must survive a fault.
fn run(action: &Action) {
    let run = || {
        action.get()();
        Ok(())
    };
    if !global!(IsUnderPostmaster)
        && let Ok(Err(thrown)) = contain(run)
    {
        thrown.discard();
    }
}

/// Call it once.
pub fn before_each_fork(action: fn()) {
    static ACTION: Action = Local(Cell::new(|| ()));
    extern "C" fn prepare() {
        run(&ACTION);
    }
    ACTION.set(action);
    // SAFETY: the postmaster has one thread, and forks only from its main loop.
    unsafe { libc::pthread_atfork(Some(prepare), None, None) };
}

/// After a crash, or at the end. No child is left by then. Call it for each new shared memory.
pub fn before_losing_shared_memory(action: fn()) {
    static ACTION: Action = Local(Cell::new(|| ()));
    extern "C-unwind" fn exiting(_: c_int, _: Datum) {
        run(&ACTION);
    }
    ACTION.set(action);
    // SAFETY: these callbacks run last to first, so ours comes before the memory is detached.
    unsafe { pg_sys::on_shmem_exit(Some(exiting), Datum::null()) }
}
