//! Times parsing and planning, so that a statement which is slow in them is not taken for a cheap one.

use super::shielded;
use crate::pg::{clock, global, raw};
use crate::statement::{self, prelude};
use pgrx::pg_sys::{self, JumbleState, ParamListInfo, ParseState, PlannedStmt, Query};
use std::ffi::{c_char, c_int};

static mut NEXT_ANALYZED: pg_sys::post_parse_analyze_hook_type = None;
static mut NEXT_PLANNER: pg_sys::planner_hook_type = None;

pub fn install() {
    // SAFETY: hooks are set once, while the library loads.
    unsafe {
        NEXT_ANALYZED = (&raw mut pg_sys::post_parse_analyze_hook).replace(Some(analyzed));
        NEXT_PLANNER = (&raw mut pg_sys::planner_hook).replace(Some(plan));
    }
}

unsafe extern "C-unwind" fn analyzed(
    state: *mut ParseState,
    query: *mut Query,
    jumble: *mut JumbleState,
) {
    // SAFETY: passes on the arguments that Postgres gave, from a frame that owns nothing.
    unsafe {
        if let Some(next) = NEXT_ANALYZED {
            next(state, query, jumble);
        }
        if is_of_parse_message(&*state) && !statement::is_dormant() {
            prelude::parsed();
        }
    }
}

/// A Query message allows no parameters. Its parsing needs no timing, as its portal has its time.
fn is_of_parse_message(state: &ParseState) -> bool {
    state.p_paramref_hook.is_some()
        && state.p_sourcetext == global!(debug_query_string)
        && global!(ActivePortal).is_null()
}

unsafe extern "C-unwind" fn plan(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    params: ParamListInfo,
) -> *mut PlannedStmt {
    // SAFETY: passes on the arguments that Postgres gave, from a frame that owns nothing.
    unsafe {
        let is_timed = !statement::is_dormant() && shielded(|| Ok(statement::is_in_prelude()));
        let began = is_timed.then(|| clock::now() - prelude::planning_so_far());
        let plan = NEXT_PLANNER.unwrap_or(raw::standard_planner)(query, text, options, params);
        if let Some(began) = began {
            prelude::planned(began);
        }
        plan
    }
}
