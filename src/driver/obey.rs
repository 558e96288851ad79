//! Carries out what the core answers.

use super::state::{self, Connection};
use crate::pg::report::{Fallible, Report, Thrown, contain};
use crate::pg::{Local, cancel, checkpoint, sleep};
use crate::shmem;
use pgrx::PgSqlErrorCode::{
    ERRCODE_CONFIGURATION_LIMIT_EXCEEDED, ERRCODE_IDLE_IN_TRANSACTION_SESSION_TIMEOUT,
    ERRCODE_INSUFFICIENT_RESOURCES, ERRCODE_OUT_OF_MEMORY, ERRCODE_QUERY_CANCELED,
    ERRCODE_TOO_MANY_CONNECTIONS, ERRCODE_WARNING,
};
use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::limits::Message;
use traffic_control_core::statement::{Next, Notice, Severity};
use traffic_control_core::time::Nanos;

/// The log hook knows our decisions by this address.
static ORIGIN: &CStr = c"decide";
static IS_LOGGED: Local<Cell<bool>> = Local(Cell::new(true));

pub fn is_left_out_of_log(origin: *const c_char) -> bool {
    origin == ORIGIN.as_ptr() && !IS_LOGGED.get()
}

/// Hands an event to the core, and returns once the statement may go on.
#[inline(always)]
pub fn event(event: impl FnOnce(&mut Connection) -> Next) -> Fallible<()> {
    match state::with(event) {
        None | Some(Next::Run) => Ok(()),
        Some(next) => obey(next),
    }
}

#[cold]
fn obey(mut next: Next) -> Fallible<()> {
    loop {
        match next {
            Next::Run => return Ok(()),
            // An admitted statement runs even if its client goes, as on stock Postgres.
            Next::Sleep { until } if super::running_portal().is_some() => {
                held_back(|| sleep::whatever_the_client_does(until))?
            }
            Next::Sleep { until } => sleep_held_back(until)?,
            Next::Tell(notice) => tell(*notice)?,
        }
        next = state::with(Connection::wake).unwrap_or(Next::Run);
    }
}

pub fn sleep_held_back(until: Nanos) -> Fallible<()> {
    held_back(|| sleep::until(until))
}

/// Meanwhile, `active_backends` does not count this backend.
pub fn held_back(sleep: impl FnOnce() -> Fallible<()>) -> Fallible<()> {
    let mark = |is: bool| shmem::segment().map(|it| it.my_process().held_back.store(is, Relaxed));
    mark(true);
    let slept = sleep();
    mark(false);
    slept
}

fn tell(Notice { severity, message, is_logged, subject }: Notice) -> Fallible<()> {
    let Message { text, detail, hint } = message;
    let in_log = subject.map(|subject| format!("{detail} {subject}"));
    let report = |code| {
        Report::new(code, text).detail(detail).detail_in_log(in_log).hint(hint).origin(ORIGIN)
    };
    IS_LOGGED.set(is_logged);
    match severity {
        Severity::Silent => Ok(()),
        Severity::Log | Severity::Note => {
            report(ERRCODE_WARNING).log();
            Ok(())
        }
        // Admission is not complete until the last warning is sent, so no checkpoint may come yet.
        Severity::Warning => checkpoint::put_off_during(|| report(ERRCODE_WARNING).warn()),
        Severity::Refusal => Err(report(ERRCODE_INSUFFICIENT_RESOURCES).error()),
        Severity::Disconnect => Err(report(ERRCODE_INSUFFICIENT_RESOURCES).fatal()),
        Severity::Cancel => Err(report(ERRCODE_QUERY_CANCELED).error()),
        Severity::OutOfMemory => Err(report(ERRCODE_OUT_OF_MEMORY).error()),
        Severity::TooManyTempFiles => Err(report(ERRCODE_CONFIGURATION_LIMIT_EXCEEDED).error()),
        Severity::TooManyConnections => Err(report(ERRCODE_TOO_MANY_CONNECTIONS).fatal()),
        Severity::CloseIdle => Err(report(ERRCODE_IDLE_IN_TRANSACTION_SESSION_TIMEOUT).fatal()),
    }
}

/// Puts our own error in the place of one that our timer caused.
#[cold]
pub fn explain_error(thrown: Thrown) -> Thrown {
    let explain = || Ok(cancel::cause_of_error().and_then(|by| state::with(|it| it.cut_off(by))));
    match contain(explain) {
        Ok(Ok(Some(Next::Tell(notice)))) => {
            thrown.discard();
            tell(*notice).err().unwrap_or_else(|| Report::note("the statement was stopped").error())
        }
        Ok(Err(other)) => other,
        Ok(Ok(_)) | Err(_) => thrown,
    }
}
