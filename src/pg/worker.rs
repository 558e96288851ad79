//! Background workers: starting them, and the life of one.
//!
//! We use only pgrx's builder. Its signal handlers delay a termination until the worker polls, which
//! would hold up `DROP DATABASE`, and its handles cannot be freed.

use super::report::{Fallible, contain};
use super::{Local, compat, encoding, global, raw, sleep};
use pgrx::bgworkers::{BackgroundWorkerBuilder, BgWorkerStartTime};
use pgrx::pg_sys::{self, BackgroundWorkerHandle, BgwHandleStatus::BGWH_STOPPED};
use std::cell::Cell;
use std::ffi::CStr;
use std::ptr::null;
use traffic_control_core::base::time::Nanos;

static IS_TERMINATED: Local<Cell<bool>> = Local(Cell::new(false));

pub fn describe(name: &str, function: &str) -> BackgroundWorkerBuilder {
    BackgroundWorkerBuilder::new(name)
        .set_library("traffic_control")
        .set_function(function)
        .enable_spi_access()
        .set_start_time(BgWorkerStartTime::ConsistentState)
}

/// One attempt to run a worker. Its exit sets our latch, and dropping this ends it.
pub struct Supervised {
    /// Null unless the worker may be running.
    handle: *mut BackgroundWorkerHandle,
    pub tried_at: Nanos,
    pub had_slot: bool,
}

impl Supervised {
    pub fn not_started(tried_at: Nanos) -> Self {
        Self { handle: std::ptr::null_mut(), tried_at, had_slot: false }
    }

    pub fn start(name: &str, function: &str, argument: usize, now: Nanos) -> Self {
        let builder = describe(name, function).set_argument(Some(argument.into()));
        let mut entry = (&builder.set_notify_pid(global!(MyProcPid))).into();
        let mut worker = Self::not_started(now);
        // SAFETY: the handle is allocated in the top memory context, which is never reset.
        worker.had_slot = unsafe {
            pgrx::PgMemoryContexts::TopMemoryContext.switch_to(|_| {
                pg_sys::RegisterDynamicBackgroundWorker(&raw mut entry, &raw mut worker.handle)
            })
        };
        worker
    }

    /// Stays true after an exit, until [`Self::stop`].
    pub fn is_started(&self) -> bool {
        !self.handle.is_null()
    }

    pub fn has_exited(&self) -> bool {
        // SAFETY: a handle stays valid after its worker has gone.
        self.is_started()
            && unsafe { pg_sys::GetBackgroundWorkerPid(self.handle, &mut 0) } == BGWH_STOPPED
    }

    pub fn may_retry(&self, pause: Nanos, now: Nanos) -> bool {
        !self.is_started() && now >= self.tried_at + pause
    }

    pub fn terminate(&self) {
        // SAFETY: a handle stays valid after its worker has gone.
        self.is_started().then(|| unsafe { pg_sys::TerminateBackgroundWorker(self.handle) });
    }

    /// Terminates the worker, and does not wait for its exit.
    pub fn stop(&mut self) {
        self.terminate();
        // SAFETY: the handle was allocated for us, and is not used again.
        self.is_started()
            .then(|| unsafe { pg_sys::pfree(std::mem::take(&mut self.handle).cast()) });
    }
}

impl Drop for Supervised {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Starts a worker that only joins the process array, and must heed [`is_told_to_stop`].
pub fn begin_without_database() {
    compat::on_signal(libc::SIGHUP, raw::SignalHandlerForConfigReload);
    compat::on_signal(libc::SIGTERM, raw::SignalHandlerForShutdownRequest);
    // SAFETY: the start of a worker.
    unsafe {
        libc::signal(libc::SIGINT, libc::SIG_IGN);
        pg_sys::BackgroundWorkerUnblockSignals();
        raw::BackgroundWorkerInitializeConnection(null(), null(), 0);
    }
}

pub fn is_told_to_stop() -> bool {
    // SAFETY: a flag that a signal handler sets.
    unsafe { (&raw const pg_sys::ShutdownRequestPending).read_volatile() != 0 }
}

/// # Safety
/// No frame between here and Postgres owns anything to drop.
pub unsafe fn exit_and_restart() -> ! {
    // SAFETY: the caller's promise. With any code but zero, the postmaster starts another.
    unsafe { raw::proc_exit(1) }
}

/// Starts a worker in a database, as a superuser.
///
/// A failing worker would log the same message at every restart. So its warnings are not logged, and
/// the error that ends it, even a failure to connect, goes only to `on_fatal_error`.
pub fn begin_in_database(database: &CStr, flags: u32, on_fatal_error: fn(&str)) {
    type Chain = (fn(&str), pg_sys::emit_log_hook_type);
    static CHAIN: Local<Cell<Chain>> = Local(Cell::new((|_| (), None)));

    unsafe extern "C-unwind" fn keep_out_of_the_log(message: *mut pg_sys::ErrorData) {
        let (on_fatal_error, next) = CHAIN.get();
        // SAFETY: Postgres passes the message that it is about to log. It would exit after an error
        // that gets this far; exiting with zero only keeps the postmaster from logging that too.
        unsafe {
            match (*message).elevel as u32 {
                pg_sys::INFO..=pg_sys::WARNING => (*message).output_to_server = false,
                pg_sys::PGERROR | pg_sys::FATAL if !global!(proc_exit_inprogress) => {
                    let shutdown = pgrx::PgSqlErrorCode::ERRCODE_ADMIN_SHUTDOWN as i32;
                    IS_TERMINATED.set((*message).sqlerrcode == shutdown);
                    let _exiting_anyway = contain(|| {
                        on_fatal_error(&encoding::from_database((*message).message));
                        Ok(())
                    });
                    raw::proc_exit(0);
                }
                _ => next.map_or((), |next| next(message)),
            }
        }
    }

    compat::on_signal(libc::SIGHUP, raw::SignalHandlerForConfigReload);
    compat::on_signal(libc::SIGTERM, raw::die);
    // SAFETY: the start of a worker. A failure to connect ends the process.
    unsafe {
        let next = (&raw mut pg_sys::emit_log_hook).replace(Some(keep_out_of_the_log));
        CHAIN.set((on_fatal_error, next));
        pg_sys::BackgroundWorkerUnblockSignals();
        raw::BackgroundWorkerInitializeConnection(database.as_ptr(), null(), flags);
    }
}

/// For `on_fatal_error`: whether the worker connected to its database.
pub fn is_connected() -> bool {
    global!(Mode) == pg_sys::ProcessingMode::NormalProcessing
}

/// For `on_fatal_error`: whether the worker was terminated.
pub fn is_terminated() -> bool {
    IS_TERMINATED.get()
}

/// An error in `body` must end the worker.
pub fn in_transaction<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: a worker's loop has no transaction open.
    unsafe { pg_sys::StartTransactionCommand() };
    let result = body();
    // SAFETY: ends the one above.
    unsafe { pg_sys::CommitTransactionCommand() };
    result
}

/// Sleeps, and then applies any pending reload. No transaction may be open.
pub fn rest_until(deadline: Nanos) -> Fallible<()> {
    sleep::until(deadline)?;
    // SAFETY: the flag is set by a signal handler, and this is what every main loop does with it.
    unsafe {
        if (&raw const pg_sys::ConfigReloadPending).read_volatile() != 0 {
            pg_sys::ConfigReloadPending = 0;
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
    }
    Ok(())
}
