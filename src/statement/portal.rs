//! Tells a client's own statement from those nested in something else, by the portal that runs it.
//!
//! Counting levels of hooks would not do: functions also run queries during parsing, planning, the
//! binding of parameters and the commit.

use crate::pg::{global, items, raw};
use pgrx::pg_sys::{self, CommandDest, PlannedStmt, Portal, QueryDesc};
use std::ptr::fn_addr_eq;

/// A statement has several plans if rewrite rules add some.
#[inline]
pub fn plans(portal: Portal) -> impl DoubleEndedIterator<Item = *mut PlannedStmt> {
    // SAFETY: callers pass a portal that is running, whose statements last while it does.
    unsafe { items((*portal).stmts) }
}

/// The active portal, if this query is one of its own plans.
#[inline]
pub fn running(query: &QueryDesc) -> Option<Portal> {
    let portal = global!(ActivePortal);
    (!portal.is_null() && plans(portal).any(|plan| plan == query.plannedstmt)).then_some(portal)
}

/// Whether a Query or Execute message runs this portal, rather than a function or a commit.
#[inline]
pub fn is_executed_by_client(portal: Portal, query: &QueryDesc) -> bool {
    // SAFETY: a running query has a destination, and the portal is active.
    let (destination, text) = unsafe { ((*query.dest).mydest, (*portal).sourceText) };
    matches!(destination, CommandDest::DestRemote | CommandDest::DestRemoteExecute)
        || text == global!(debug_query_string)
        || is_named_in_error_context(portal)
}

/// Whether the client's message runs this portal, and the query is all of it.
#[inline(never)]
pub fn is_only_plan_of_client(portal: Portal, query: &QueryDesc) -> bool {
    plans(portal).eq([query.plannedstmt]) && is_executed_by_client(portal, query)
}

/// An Execute message names its portal in an error context, to show the parameters.
fn is_named_in_error_context(portal: Portal) -> bool {
    let of_parameters: unsafe extern "C-unwind" fn(_) = raw::ParamsErrorCallback;
    let mut next = global!(error_context_stack);
    // SAFETY: the contexts belong to frames that are still running.
    while let Some(context) = unsafe { next.as_ref() } {
        if context.callback.is_some_and(|callback| fn_addr_eq(callback, of_parameters)) {
            // SAFETY: that callback's argument has this type, and the portal is active.
            return unsafe {
                (*context.arg.cast::<pg_sys::ParamsErrorCbData>()).portalName == (*portal).name
            };
        }
        next = context.previous;
    }
    false
}

/// Whether the active portal keeps this query started between runs, as it does a plain `SELECT`.
#[inline]
pub fn reads_in_pieces(query: &QueryDesc) -> bool {
    // SAFETY: the active portal is running.
    unsafe { global!(ActivePortal).as_ref() }
        .is_some_and(|portal| std::ptr::eq(portal.queryDesc, query))
}

pub fn is_last_plan(portal: Portal, query: &QueryDesc) -> bool {
    // SAFETY: the plans last while the portal runs.
    let is_query = |plan: &*mut PlannedStmt| unsafe { (**plan).utilityStmt }.is_null();
    plans(portal).rfind(is_query) == Some(query.plannedstmt)
}

pub fn awaits_first_run(portal: Portal) -> bool {
    // SAFETY: the portal exists; one that is ready has its plans, and any query of it is started.
    unsafe {
        (*portal).status == pg_sys::PortalStatus::PORTAL_READY
            && (*portal).holdStore.is_null()
            && !(*portal).stmts.is_null()
            && (*portal).queryDesc.as_ref().is_none_or(|query| !query.already_executed)
    }
}

/// The rows that the planner expects of a portal; none if its plan is gone.
pub fn expected_rows(portal: Portal) -> f64 {
    // SAFETY: the portal exists, and its list of plans is null once they are released.
    let tree = plans(portal).next().and_then(|plan| unsafe { (*plan).planTree.as_ref() });
    tree.map_or(0.0, |tree| tree.plan_rows)
}
