//! Carries out what the core answers.

use super::state::{self, Connection};
use crate::guards::Guards;
use crate::pg::report::{Fallible, Report, Thrown, contain};
use crate::pg::{Local, cancel, checkpoint, sleep};
use crate::shmem;
use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::time::Nanos;
use traffic_control_core::decisions::{Level, Message, Notice};
use traffic_control_core::guards::Client;
use traffic_control_core::statement::Next;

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
    let mark = |is: bool| shmem::segment().map(|it| it.my_process().is_waiting.store(is, Relaxed));
    mark(true);
    let slept = sleep();
    mark(false);
    slept
}

pub fn tell(Notice { level, code, message, is_logged, subject, .. }: Notice) -> Fallible<()> {
    let Message { text, detail, hint } = message;
    let in_log = subject.map(|subject| format!("{detail} {subject}"));
    let report = Report::with_sqlstate(code.into(), text)
        .detail(detail)
        .detail_in_log(in_log)
        .hint(hint)
        .origin(ORIGIN);
    IS_LOGGED.set(is_logged);
    match level {
        Level::Log => report.log(),
        // The statement is only half open until its last warning is out.
        Level::Warning => checkpoint::put_off_during(|| report.warn())?,
        Level::Error => return Err(report.error()),
        Level::Fatal => return Err(report.fatal()),
    }
    Ok(())
}

/// See `guards::with_client`.
pub fn with_guards(visit: &mut dyn FnMut(&mut Guards, &mut Client)) -> Fallible<()> {
    let notices = state::peek(|_| ())
        .and_then(|()| state::with(|it| it.with_guards(super::SourceText::of_message(), visit)));
    notices.into_iter().flatten().try_for_each(tell)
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
