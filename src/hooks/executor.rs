//! The executor hooks: queries and DML.

use super::{quietly, shielded};
use crate::pg::compat::{self, AroundRun};
use crate::pg::report::catch;
use crate::pg::{global, raw};
use crate::statement::{self, cutoff, describe, express, portal};
use pgrx::pg_sys::{self, QueryDesc};
use std::ffi::c_int;

static mut NEXT_START: pg_sys::ExecutorStart_hook_type = None;
static mut NEXT_FINISH: pg_sys::ExecutorFinish_hook_type = None;

pub fn install() {
    // SAFETY: hooks are set once, while the library loads.
    unsafe {
        NEXT_START = (&raw mut pg_sys::ExecutorStart_hook).replace(Some(start));
        NEXT_FINISH = (&raw mut pg_sys::ExecutorFinish_hook).replace(Some(finish));
    }
    compat::hook_executor_run::<Run>();
}

unsafe extern "C-unwind" fn start(query: *mut QueryDesc, flags: c_int) {
    // SAFETY: passes on the arguments that Postgres gave, from a frame that owns nothing.
    unsafe {
        let next = move || NEXT_START.unwrap_or(raw::standard_ExecutorStart)(query, flags);
        match statement::is_open() || super::utility::awaits_plan() {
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
        if statement::is_running(&*query) {
            return watch(next);
        }
        if statement::is_open() {
            shielded(|| {
                statement::cursors::adopt_if_opening(&*query);
                Ok(())
            });
        } else if let Some(utility) = super::utility::take_if_this_is_its_plan() {
            shielded(|| statement::begin_planned_utility(&utility, &*query));
        }
        next();
    }
}

struct Run;

impl AroundRun for Run {
    #[inline]
    fn stands_aside() -> bool {
        statement::is_dormant()
    }

    #[inline]
    unsafe fn around(query: *mut QueryDesc, count: u64, next: impl FnOnce()) {
        // SAFETY: Postgres passes a started query, and this frame owns nothing.
        unsafe {
            if statement::is_open() || !shielded(|| Ok(express::begin(&*query))) {
                return run(query, count, next);
            }
            next();
            if portal::reads_in_pieces(&*query) && !shielded(|| Ok(express::end())) {
                end_piece(&*query, count);
            }
        }
    }
}

/// # Safety
/// As for `ExecutorRun`.
#[inline(never)]
unsafe fn run(query: *mut QueryDesc, count: u64, next: impl FnOnce()) {
    // SAFETY: the caller's promise, and this frame owns nothing.
    unsafe {
        let was_open = statement::is_open();
        if !(if was_open { statement::is_running(&*query) } else { shielded(|| begin(&*query)) }) {
            return next();
        }
        if was_open || portal::is_executed_by_client(global!(ActivePortal), &*query) {
            watch(next);
        } else if let Err(thrown) = catch(next) {
            // A function that fetches from a cursor may catch this, and then no abort ends the piece.
            let thrown = statement::explain_error(thrown);
            quietly(statement::abandon);
            thrown.rethrow();
        }
        // A SELECT's portal may be finished much later, and does no work then.
        if portal::reads_in_pieces(&*query) {
            end_piece(&*query, count);
        }
    }
}

/// # Safety
/// `query` has just been run for `count` rows, and no frame above owns anything to drop.
#[inline(never)]
unsafe fn end_piece(query: &QueryDesc, count: u64) {
    // SAFETY: the caller's promise.
    unsafe {
        let suspended = count > 0 && (*query.estate).es_processed == count;
        shielded(|| statement::end(suspended));
    }
}

/// Opens a statement or a piece of one, if that is what this run is.
#[inline]
fn begin(query: &QueryDesc) -> crate::pg::report::Fallible<bool> {
    let Some(portal) = portal::running(query).filter(|_| statement::is_governing()) else {
        return Ok(false);
    };
    let (by_client, is_cursor) =
        (portal::is_executed_by_client(portal, query), statement::cursors::is_known(portal));
    if by_client && !is_cursor && !query.already_executed {
        statement::begin_query(portal, query)?;
    } else if by_client || is_cursor {
        // A commit runs what is left of a cursor WITH HOLD. Only that of its own DECLARE may be stopped.
        // SAFETY: reads the transaction's state.
        let may_stop = by_client || !unsafe { pg_sys::IsTransactionBlock() };
        statement::begin_piece(portal, portal, &describe::portal(portal), may_stop);
    }
    Ok(statement::is_open())
}

unsafe extern "C-unwind" fn finish(query: *mut QueryDesc) {
    // SAFETY: passes on the argument that Postgres gave, from a frame that owns nothing.
    unsafe {
        let next = move || NEXT_FINISH.unwrap_or(raw::standard_ExecutorFinish)(query);
        match statement::is_open() {
            true => finish_within_statement(query, next),
            false => next(),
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
        if !statement::is_running(&*query) {
            return next();
        }
        watch(next);
        if !shielded(|| Ok(express::end())) && portal::is_last_plan(global!(ActivePortal), &*query)
        {
            shielded(|| statement::end(false));
        }
    }
}

/// Runs a part of the open statement, and gives our message to a cancel that is ours.
///
/// # Safety
/// No frame between `next` and Postgres owns anything to drop.
#[inline]
unsafe fn watch(next: impl FnOnce()) {
    if !cutoff::is_armed() {
        return next();
    }
    // SAFETY: the caller's promise.
    unsafe {
        if let Err(thrown) = catch(next) {
            statement::explain_error(thrown).rethrow();
        }
    }
}
