//! Turns query ids on without changing what `EXPLAIN VERBOSE` prints.

use crate::pg::report::catch;
use crate::pg::{Local, global};
use pgrx::pg_sys;
use pgrx::pg_sys::ComputeQueryIdType::{COMPUTE_QUERY_ID_AUTO, COMPUTE_QUERY_ID_REGRESS};
use std::cell::Cell;
use std::ffi::c_int;

/// No other library asked for ids.
static ONLY_FOR_US: Local<Cell<bool>> = Local(Cell::new(false));

pub fn after_all_preloads() {
    ONLY_FOR_US.set(!global!(query_id_enabled));
    // SAFETY: `EnableQueryId`, but also while the setting is off, since a reload may change that.
    unsafe { pg_sys::query_id_enabled = true };
}

/// Runs an `EXPLAIN` in the mode where Postgres computes ids but does not print them.
///
/// # Safety
/// No frame between `explain` and Postgres owns anything to drop.
pub unsafe fn hidden_from(explain: impl FnOnce()) {
    let (auto, hidden) = (COMPUTE_QUERY_ID_AUTO as c_int, COMPUTE_QUERY_ID_REGRESS as c_int);
    if !ONLY_FOR_US.get() || global!(compute_query_id) != auto {
        return explain();
    }
    // SAFETY: the caller's promise; the setting is put back unless the statement itself changed it.
    unsafe {
        pg_sys::compute_query_id = hidden;
        let result = catch(explain);
        if pg_sys::compute_query_id == hidden {
            pg_sys::compute_query_id = auto;
        }
        if let Err(thrown) = result {
            thrown.rethrow();
        }
    }
}
