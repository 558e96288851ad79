//! The executor hooks: queries and DML.

use super::utility;
use crate::driver::{self, Connection, Owner, quietly, shielded};
use crate::guards;
use crate::pg::compat::{self, AroundRun};
use crate::pg::portal::{Portal, RunningPlan};
use crate::pg::report::catch;
use crate::pg::{NextHook, hook, raw};
use pgrx::pg_sys::{self, QueryDesc};
use std::ffi::c_int;
use traffic_control_core::statement::End;

#[unsafe(link_section = ".data.every_statement")]
static NEXT_START: NextHook<pg_sys::ExecutorStart_hook_type> = NextHook::none();
#[unsafe(link_section = ".data.every_statement")]
static NEXT_FINISH: NextHook<pg_sys::ExecutorFinish_hook_type> = NextHook::none();

pub fn install() {
    hook!(ExecutorStart_hook, start, NEXT_START);
    hook!(ExecutorFinish_hook, finish, NEXT_FINISH);
    compat::hook_executor_run::<Run>();
}

/// The portal, if this is a plan of the running statement itself rather than one nested in it.
#[inline]
fn own_portal(query: RunningPlan<'_>) -> Option<Portal<'_>> {
    query.portal().filter(|portal| driver::running_portal() == Some(portal.id()))
}

#[unsafe(link_section = ".text.every_statement")]
unsafe extern "C-unwind" fn start(query: *mut QueryDesc, flags: c_int) {
    // SAFETY: passes on the arguments that Postgres gave, from a frame that owns nothing.
    unsafe {
        let next = move || NEXT_START.get().unwrap_or(raw::standard_ExecutorStart)(query, flags);
        guards::at_executor_start(&*query);
        match driver::running_portal().is_some() || utility::awaits_plan() {
            true => start_within_statement(query, next),
            false => next(),
        }
    }
}

/// # Safety
/// As for `ExecutorStart`.
#[inline(never)]
unsafe fn start_within_statement(query: *mut QueryDesc, next: impl FnOnce()) {
    // SAFETY: the caller's promise, and this frame owns nothing.
    unsafe {
        match RunningPlan::new(query) {
            Some(query) if own_portal(query).is_some() => return watch(Owner::Client, next),
            Some(query) if utility::awaits_plan() => shielded(|| utility::begin_if_its_plan(query)),
            Some(query) => shielded(|| driver::adopt_if_cursor(query)),
            None => {}
        }
        next();
    }
}

struct Run;

impl AroundRun for Run {
    #[inline]
    fn stands_aside() -> bool {
        driver::is_switched_off()
    }

    #[inline]
    unsafe fn around(query: *mut QueryDesc, count: u64, next: impl FnOnce()) {
        // SAFETY: Postgres passes a started query, which is read anew once it has run. This frame owns nothing.
        unsafe {
            match shielded(|| RunningPlan::new(query).map_or(Ok(Owner::Other), driver::begin_plan))
            {
                Owner::Other => return next(),
                owner => watch(owner, next),
            }
            // A SELECT's portal may be finished much later, and does no work then.
            if let Some((portal, query)) = Portal::active().zip(RunningPlan::new(query))
                && portal.reads_in_pieces(query)
            {
                let end = if query.gave(count) { End::Suspended } else { End::Finished };
                shielded(|| driver::finish(end));
            }
        }
    }
}

#[unsafe(link_section = ".text.every_statement")]
unsafe extern "C-unwind" fn finish(query: *mut QueryDesc) {
    // SAFETY: passes on the argument that Postgres gave, from a frame that owns nothing.
    unsafe {
        let next = move || NEXT_FINISH.get().unwrap_or(raw::standard_ExecutorFinish)(query);
        match driver::running_portal() {
            Some(_) => finish_within_statement(query, next),
            None => next(),
        }
    }
}

/// AFTER triggers run here, so DML holds its slot until this returns.
///
/// # Safety
/// As for `ExecutorFinish`.
#[inline(never)]
unsafe fn finish_within_statement(query: *mut QueryDesc, next: impl FnOnce()) {
    // SAFETY: the caller's promise, and this frame owns nothing.
    unsafe {
        let is_last = RunningPlan::new(query).and_then(|it| Some(own_portal(it)?.ends_with(it)));
        match is_last {
            Some(_) => watch(Owner::Client, next),
            None => next(),
        }
        if is_last == Some(true) {
            shielded(|| driver::finish(End::Finished));
        }
    }
}

/// Runs a part of the open statement, and gives our message to a cancel that is ours.
///
/// # Safety
/// No frame between `next` and Postgres owns anything to drop.
#[inline(always)]
unsafe fn watch(owner: Owner, next: impl FnOnce()) {
    // SAFETY: the caller's promise.
    unsafe {
        if let Err(thrown) = catch(next) {
            let thrown = driver::explain_error(thrown);
            // A function that fetches from a cursor may catch this, and then no abort ends the piece.
            if owner == Owner::Cursor {
                quietly(Connection::abandon);
            }
            thrown.rethrow();
        }
    }
}
