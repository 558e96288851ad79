//! The `ProcessUtility` hook: every statement that is not a query or DML.

use super::{query_ids, quietly, shielded};
use crate::pg::report::{Fallible, catch};
use crate::pg::{Local, global, items, raw, tag};
use crate::statement;
use crate::statement::describe::{self, Treatment, Utility};
use pgrx::pg_sys::{
    self, DestReceiver, ErrorContextCallback, NodeTag, ParamListInfo, PlannedStmt,
    ProcessUtilityContext, QueryCompletion, QueryEnvironment,
};
use std::cell::Cell;
use std::ffi::c_char;

static mut NEXT: pg_sys::ProcessUtility_hook_type = None;

/// A statement whose admission waits for its plan, with the error context in which it began.
static AWAITING_PLAN: Local<Cell<Option<(Utility, *mut ErrorContextCallback)>>> =
    Local(Cell::new(None));

pub fn install() {
    // SAFETY: hooks are set once, while the library loads.
    unsafe { NEXT = (&raw mut pg_sys::ProcessUtility_hook).replace(Some(process)) };
}

#[inline]
pub fn awaits_plan() -> bool {
    AWAITING_PLAN.get().is_some()
}

/// Functions and triggers run their queries in an error context of their own, so a query that starts
/// in the statement's context is the statement's plan.
#[inline]
pub fn take_if_this_is_its_plan() -> Option<Utility> {
    let (_, context) = AWAITING_PLAN.get()?;
    let awaiting = (context == global!(error_context_stack)).then(|| AWAITING_PLAN.take())?;
    awaiting.map(|(utility, _)| utility)
}

#[allow(clippy::too_many_arguments)]
unsafe extern "C-unwind" fn process(
    planned: *mut PlannedStmt,
    text: *const c_char,
    read_only_tree: bool,
    context: ProcessUtilityContext::Type,
    params: ParamListInfo,
    environment: *mut QueryEnvironment,
    destination: *mut DestReceiver,
    completion: *mut QueryCompletion,
) {
    // SAFETY: passes on the arguments that Postgres gave, from a frame that owns nothing. `planned`
    // is not used once the statement has begun, since it may free it.
    unsafe {
        let node = (*planned).utilityStmt;
        let prints_id =
            tag(node) == NodeTag::T_ExplainStmt && describe::has_option(&*node.cast(), b"verbose");
        let next = || {
            let next = NEXT.unwrap_or(raw::standard_ProcessUtility);
            let next = || {
                next(
                    planned,
                    text,
                    read_only_tree,
                    context,
                    params,
                    environment,
                    destination,
                    completion,
                )
            };
            if prints_id { query_ids::hidden_from(next) } else { next() }
        };
        let is_top_level = context == ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL;
        let treatment = is_top_level.then(|| shielded(|| begin(&*planned, text))).flatten();
        match treatment {
            None | Some(Treatment::Free) => next(),
            Some(Treatment::FreeAndCostly) => {
                next();
                quietly(statement::discard_cpu);
            }
            Some(Treatment::LikeCommit) => {
                next();
                quietly(statement::charge_writer);
            }
            Some(_) => {
                if let Err(thrown) = catch(next) {
                    AWAITING_PLAN.set(None);
                    let thrown = statement::explain_error(thrown);
                    // Between the transactions of a VACUUM, no abort will follow.
                    if !pg_sys::IsTransactionState() {
                        quietly(statement::abandon);
                    }
                    thrown.rethrow();
                }
                shielded(end);
            }
        }
    }
}

fn begin(planned: &PlannedStmt, text: *const c_char) -> Fallible<Option<Treatment>> {
    // SAFETY: a top-level statement runs in the active portal.
    let Some(portal) = (unsafe { global!(ActivePortal).as_ref() }) else {
        return Ok(None);
    };
    // SAFETY: the portal's statements last while it runs.
    let added_by_a_rule = unsafe { items::<PlannedStmt>(portal.stmts) }.len() > 1;
    if added_by_a_rule || statement::is_open() || !statement::is_governing() {
        return Ok(None);
    }
    // SAFETY: it is the statement that Postgres is about to run.
    let treatment = unsafe { describe::treatment(planned.utilityStmt) };
    // SAFETY: the same, and `text` is its text.
    let utility = || unsafe {
        Utility::new(pg_sys::ActivePortal, planned, text, portal.commandTag, treatment)
    };
    match treatment {
        Treatment::Free | Treatment::FreeAndCostly | Treatment::LikeCommit => {}
        Treatment::ByAverage => statement::begin(&utility().description)?,
        Treatment::ByPlan | Treatment::Execute | Treatment::Declare => {
            AWAITING_PLAN.set(Some((utility(), global!(error_context_stack))));
        }
        Treatment::Fetch => {
            // SAFETY: the treatment says what the node is.
            let cursor = unsafe {
                pg_sys::GetPortalByName(
                    (*planned.utilityStmt.cast::<pg_sys::FetchStmt>()).portalname,
                )
            };
            statement::begin_fetch(&utility().description, cursor)?;
        }
    }
    Ok(Some(treatment))
}

fn end() -> Fallible<()> {
    // It found nothing to run, as `CREATE TABLE IF NOT EXISTS ... AS` may.
    if let Some((utility, _)) = AWAITING_PLAN.take() {
        statement::begin_too_late(&utility.description);
    }
    statement::end(false)
}
