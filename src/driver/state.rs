//! Owns the connection's state, and keeps our faults from the client.
//!
//! The abort and exit callbacks need the state too. So it is never borrowed across a call that serves
//! interrupts, or whose error would not unwind.

use super::backend::PgBackend;
use crate::guards::{self, Guards};
use crate::pg::portal::Portal;
use crate::pg::report::{Fallible, Report, contain};
use crate::pg::{Local, clock, process, session};
use crate::shmem;
use bytemuck::Zeroable;
use pgrx::pg_sys::Datum;
use std::cell::{LazyCell, RefCell};
use std::ffi::c_void;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::decisions::log_limit::{LogLimit, LogLine};
use traffic_control_core::statement;

pub type Connection = statement::Connection<PgBackend, Guards>;

#[unsafe(link_section = ".data.every_statement")]
static CONNECTION: Local<RefCell<Option<Connection>>> = Local(RefCell::new(None));

/// `None` in a process that serves no client, and before its login has ended.
#[inline(always)]
pub fn with<R>(event: impl FnOnce(&mut Connection) -> R) -> Option<R> {
    CONNECTION.borrow_mut().as_mut().map(event)
}

/// Like `with`, but it cannot panic.
#[inline(always)]
pub fn peek<R>(look: impl FnOnce(&Connection) -> R) -> Option<R> {
    CONNECTION.try_borrow().ok()?.as_ref().map(look)
}

/// Makes the state, unless it exists.
#[cold]
pub fn start() {
    if let (None, Some(segment), Some(guards)) = (peek(|_| ()), shmem::segment(), guards::fresh()) {
        let backend = PgBackend::new(segment, cursor_closed);
        CONNECTION.replace(Some(Connection::new(backend, guards, &segment.shared, process::me())));
        process::on_exit(exit);
        session::watch_for_changes();
    }
}

/// `FATAL` does not unwind, and outside a transaction it aborts nothing.
extern "C-unwind" fn exit(_: i32, _: Datum) {
    quietly(Connection::exit);
}

pub unsafe extern "C-unwind" fn cursor_closed(portal: *mut c_void) {
    // SAFETY: a portal is freed after its memory.
    if let Some(portal) = unsafe { Portal::new(portal.cast()) } {
        quietly(|it| it.cursor_closed(portal.id(), portal.atEnd, portal.portalPos));
        contained(|| guards::at_cursor(guards::CursorEvent::Closed));
    }
}

/// Runs our own code in a hook. After a fault in it, the statement goes on ungoverned.
///
/// # Safety
/// It may throw a refusal, so no frame between here and Postgres owns anything to drop.
#[inline(always)]
pub unsafe fn shielded<T: Default>(body: impl FnOnce() -> Fallible<T>) -> T {
    match contain(body) {
        Ok(Ok(value)) => value,
        // SAFETY: the caller's promise.
        Ok(Err(thrown)) => unsafe { thrown.rethrow() },
        Err(fault) => {
            recover(fault);
            T::default()
        }
    }
}

/// Hands over an event where an error would do harm: in a commit, an abort or an exit.
#[inline(always)]
pub fn quietly<T: Default>(event: impl FnOnce(&mut Connection) -> T) -> T {
    contained(|| with(event).unwrap_or_default())
}

#[inline(always)]
pub fn contained<T: Default>(body: impl FnOnce() -> T) -> T {
    match contain(|| Ok(body())) {
        Ok(Ok(answer)) => return answer,
        Ok(Err(thrown)) => thrown.discard(),
        Err(fault) => recover(fault),
    }
    T::default()
}

/// After a panic in our code: gives back whatever the statement holds, and logs the fault.
#[cold]
fn recover(fault: String) {
    static LOG: Local<LazyCell<LogLimit>> = Local(LazyCell::new(LogLimit::zeroed));
    let _nothing_more_to_try = contain(|| {
        if let Some(segment) = shmem::segment() {
            segment.shared.faults.fetch_add(1, Relaxed);
        }
        if LOG.offer(clock::now()) == LogLine::Write {
            Report::note(format!("internal fault, so the statement is not governed: {fault}"))
                .log();
        }
        Ok(with(Connection::give_up))
    });
}
