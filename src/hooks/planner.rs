//! Parsing and planning, so that a statement which is slow in them is not taken for a cheap one.

use super::utility;
use crate::driver::{self, Connection, describe, quietly, shielded};
use crate::pg::node::Node;
use crate::pg::report::{Fallible, catch};
use crate::pg::{NextHook, clock, global, hook, raw};
use pgrx::pg_sys::{self, JumbleState, ParamListInfo, ParseState, PlannedStmt, Query};
use std::ffi::{c_char, c_int};
use traffic_control_core::base::time::MICROSECOND;

#[unsafe(link_section = ".data.every_statement")]
static NEXT_ANALYZED: NextHook<pg_sys::post_parse_analyze_hook_type> = NextHook::none();
#[unsafe(link_section = ".data.every_statement")]
static NEXT_PLANNER: NextHook<pg_sys::planner_hook_type> = NextHook::none();

pub fn install() {
    hook!(post_parse_analyze_hook, analyzed, NEXT_ANALYZED);
    hook!(planner_hook, plan, NEXT_PLANNER);
}

/// Whether this is the text of the client's message, rather than of a function that it runs.
#[inline]
fn is_from_client(text: *const c_char) -> bool {
    text == global!(debug_query_string) && global!(ActivePortal).is_null()
}

#[unsafe(link_section = ".text.every_statement")]
unsafe extern "C-unwind" fn analyzed(
    state: *mut ParseState,
    query: *mut Query,
    jumble: *mut JumbleState,
) {
    // SAFETY: passes on the arguments that Postgres gave, from a frame that owns nothing.
    let state = unsafe {
        if let Some(next) = NEXT_ANALYZED.get() {
            next(state, query, jumble);
        }
        &*state
    };
    // SAFETY: the same.
    if unsafe { !(*query).utilityStmt.is_null() } && is_from_client(state.p_sourcetext) {
        utility::install();
    }
    // A Query message allows no parameters. Its parsing needs no timing, as its portal has its time.
    let is_parse_message = state.p_paramref_hook.is_some() && is_from_client(state.p_sourcetext);
    if is_parse_message && !driver::is_switched_off() {
        let took = (clock::timestamp_in(0) - clock::message_timestamp()).max(0);
        quietly(|it| it.parsed(took.saturating_mul(MICROSECOND)));
    }
}

#[unsafe(link_section = ".text.every_statement")]
unsafe extern "C-unwind" fn plan(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    params: ParamListInfo,
) -> *mut PlannedStmt {
    let next = NEXT_PLANNER.get().unwrap_or(raw::standard_planner);
    // SAFETY: passes on the arguments that Postgres gave, from a frame that owns nothing.
    unsafe {
        let is_a_statements = is_from_client(text) || utility::awaits_plan();
        if !is_a_statements
            || !shielded(|| Node::new(query).map_or(Ok(false), |it| begin(it, text)))
        {
            return next(query, text, options, params);
        }
        let plan = catch(move || next(query, text, options, params)).map_err(driver::explain_error);
        quietly(Connection::end_planning);
        plan.unwrap_or_else(|thrown| thrown.rethrow())
    }
}

#[inline(always)]
fn begin(query: Node<Query>, text: *const c_char) -> Fallible<bool> {
    let (source, identity) = match utility::awaiting_plan() {
        Some(utility) => utility.while_planning(query, text),
        None => describe::unplanned(query, text),
    };
    driver::begin_planning(source, identity)
}
