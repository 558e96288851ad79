//! Asks the `memory` guard about Postgres's allocations, and explains a refusal to the client.

use super::holdings::{self, Account};
use super::state;
use crate::pg::report::Thrown;
use crate::pg::system::System;
use crate::pg::{Local, allocator, bytes, clock, global, process};
use crate::{policy, settings};
use pgrx::{PgSqlErrorCode, pg_sys};
use std::cell::Cell;
use std::ffi::c_void;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::size::Bytes;
use traffic_control_core::guards::memory::look::LimitCheck;
use traffic_control_core::guards::memory::{Verdict, allocation};
use traffic_control_core::policy::Policy;
use traffic_control_core::policy::rules::Matches;

static IS_INSTALLED: Local<Cell<bool>> = Local(Cell::new(false));
/// The reason for the last refusal, until its error is raised.
static REFUSAL: Local<Cell<Option<Verdict>>> = Local(Cell::new(None));

pub fn install() {
    IS_INSTALLED.set(allocator::install(allows));
}

/// Without it, the guard acts only at checkpoints.
#[expect(dead_code, reason = "for status.unavailable")]
pub fn is_available() -> bool {
    IS_INSTALLED.get()
}

fn allows(request: Bytes, asked: Bytes) -> bool {
    // A fault is not logged here, where Postgres is in the middle of an allocation.
    let verdict = std::panic::catch_unwind(|| holdings::with(|it| check(it, request, asked))?);
    REFUSAL.set(verdict.unwrap_or(None));
    if REFUSAL.get().is_some() {
        allocator::on_next_error(explain);
    }
    REFUSAL.get().is_none()
}

fn check(account: &mut Account, request: Bytes, asked: Bytes) -> Option<Verdict> {
    let Account { segment, own, allocations, .. } = account;
    let is_due = allocations.needs_check(clock::message_timestamp(), asked, clock::now());
    // A statement that is still being parsed or planned has not been matched with the rules.
    let is_guarded = match process::leader().filter(|_| !process::serves_a_client()) {
        _ if !is_due || settings::bypass() => return None,
        Some(leader) => {
            Some(segment.shared.processes[leader as usize].activity.is_guarded.load(Relaxed))
        }
        None => state::peek(|it| it.running_portal().map(|_| it.is_guarded()))?,
    };
    if is_guarded == Some(false) || (is_guarded.is_none() && global!(debug_query_string).is_null())
    {
        return None;
    }
    let policy = &policy::current(segment);
    let check = LimitCheck { shared: &segment.shared, policy, system: &System };
    let verdict = allocations.check(&check, (process::me(), own), request);
    if own.before_message.is_some() {
        holdings::release_after_message();
    }
    if verdict.is_some()
        && is_guarded.is_none()
        && allocations.is_exempt(|| is_message_exempt(policy))
    {
        allocation::withdraw(&segment.my_process().holding);
        return None;
    }
    verdict
}

fn is_message_exempt(policy: &Policy) -> bool {
    !policy.rules.is_empty()
        && holdings::current_message().is_none_or(|(_, facts)| {
            let mut matches = Matches::default();
            policy.rules.find(&facts, clock::date(), &mut matches);
            matches.is_exempt_from_all()
        })
}

/// Some callers do without the memory, so a refusal counts only once it has become an error.
extern "C-unwind" fn explain(_: *mut c_void) {
    state::contained(|| {
        // SAFETY: Postgres calls this while it raises an error.
        unsafe {
            if pg_sys::geterrcode() == PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY as i32
                && let Some(report) =
                    REFUSAL.take().and_then(|it| holdings::record(it.as_refused_allocation()))
            {
                report.reword_current_error().unwrap_or_else(Thrown::discard);
                // Logging a huge statement would copy it several times, before any memory is freed.
                if bytes(global!(debug_query_string)).len() > allocation::STEP as usize {
                    pg_sys::errhidestmt(true);
                }
            }
        }
    });
}
