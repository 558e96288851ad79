//! The life of a client's statement: describe, classify, admit, run, settle.
//!
//! At most one statement is open at a time. Whatever runs meanwhile is nested in it, and is its cost.

mod admission;
pub mod announce;
mod between;
pub mod consulting;
pub mod cursors;
pub mod cutoff;
pub mod describe;
pub mod express;
pub mod identity;
mod lookout;
pub mod plan;
pub mod portal;
pub mod prelude;
pub mod session;
mod settlement;

pub use admission::HeldBack;
pub use between::{charge_commit, charge_writer, discard_cpu, transaction_ended};
pub use lookout::Lookout;
pub use settlement::{abandon, end};

use crate::pg::report::{Fallible, Report, Thrown, contain};
use crate::pg::{Local, clock, global, process};
use crate::shmem;
use bytemuck::Zeroable;
use describe::{Description, Treatment, Utility};
use pgrx::pg_sys::{Portal, QueryDesc};
use std::cell::{Cell, LazyCell};
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::log_limit::{Line, LogLimit};

/// The portal of the open statement, or null.
static OPEN: Local<Cell<Portal>> = Local(Cell::new(std::ptr::null_mut()));

#[inline]
pub fn is_open() -> bool {
    !OPEN.get().is_null()
}

/// Whether a hook has nothing to do but call the next.
#[inline]
pub fn is_dormant() -> bool {
    session::is_switched_off() && !is_open()
}

/// Whether this is a plan of the open statement itself, rather than one nested in it.
#[inline]
pub fn is_running(query: &QueryDesc) -> bool {
    is_open() && portal::running(query) == Some(OPEN.get())
}

/// Whether this connection's next statement is governed. It takes up a new policy, so it is not for
/// use while a statement is open.
#[inline]
pub fn is_governing() -> bool {
    process::serves_a_client() && session::with(session::Session::follow_settings)
}

/// Whether parsing or planning that happens now is for a statement that may be governed.
#[inline]
pub fn is_in_prelude() -> bool {
    !is_open() && is_governing()
}

/// Opens the statement, unless it is refused.
#[inline]
pub fn begin(description: &Description) -> Fallible<()> {
    identity::refresh();
    admission::admit(description)
}

#[inline]
pub fn begin_query(portal: Portal, query: &QueryDesc) -> Fallible<()> {
    if consulting::only_consults_us(query) {
        discard_cpu();
        return Ok(());
    }
    begin(&describe::portal(portal))?;
    express::invite(query);
    Ok(())
}

/// Opens a utility statement whose plan is about to start.
pub fn begin_planned_utility(utility: &Utility, query: &QueryDesc) -> Fallible<()> {
    if utility.treatment == Treatment::Execute && consulting::only_consults_us(query) {
        return Ok(());
    }
    begin(&utility.with_plan(query))?;
    if utility.treatment == Treatment::Declare {
        cursors::declare(global!(ActivePortal));
    }
    Ok(())
}

/// Opens a statement that has already run, so that it is counted and charged.
pub fn begin_too_late(description: &Description) {
    identity::refresh();
    admission::admit_regardless(description, None, false);
    session::with(|session| session.gate().count_admission(&session.grant));
}

/// Opens a later piece of `cursor`, which runs in `portal`. `fallback` describes it if the statement
/// that opened the cursor left nothing to go by.
pub fn begin_piece(portal: Portal, cursor: Portal, fallback: &Description, may_stop: bool) {
    identity::refresh();
    let description = Description { portal, ..*fallback };
    admission::admit_regardless(
        &description,
        Some(cursor).filter(|cursor| !cursor.is_null()),
        may_stop,
    );
}

/// Opens a `FETCH` or `MOVE`. It is the first piece of a portal that was bound but never executed.
pub fn begin_fetch(fetch: &Description, cursor: Portal) -> Fallible<()> {
    if cursor.is_null() || cursors::is_known(cursor) || !portal::awaits_first_run(cursor) {
        begin_piece(fetch.portal, cursor, fetch, true);
        return Ok(());
    }
    begin(&Description { portal: fetch.portal, may_probe: false, ..describe::portal(cursor) })?;
    cursors::declare(cursor);
    Ok(())
}

/// Puts our own error in the place of the cancel that our timer caused.
#[cold]
pub fn explain_error(thrown: Thrown) -> Thrown {
    let Some(measure) = cutoff::cause_of_error() else {
        return thrown;
    };
    match contain(|| Ok(session::with(|session| session.announce_cutoff(measure)))) {
        Ok(Ok(Some(report))) => {
            thrown.discard();
            report.error()
        }
        Ok(Err(other)) => other,
        Ok(Ok(None)) | Err(_) => thrown,
    }
}

/// After a panic in our code: gives back whatever the statement holds, and logs the fault.
#[cold]
pub fn recover(fault: String) {
    static LOG: Local<LazyCell<LogLimit>> = Local(LazyCell::new(LogLimit::zeroed));
    OPEN.set(std::ptr::null_mut());
    cutoff::disarm();
    let _nothing_more_to_try = contain(|| {
        session::if_started(session::Session::give_up);
        if let Some(segment) = shmem::segment() {
            segment.shared.fixed.totals.faults.fetch_add(1, Relaxed);
        }
        if LOG.offer(clock::now()) == Line::Write {
            Report::note(format!("internal fault, so the statement is not governed: {fault}"))
                .log();
        }
        Ok(())
    });
}
