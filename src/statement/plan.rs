//! Reads plans.

use crate::pg::{Local, bytes, compat, items, tag};
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, CoercionForm, Node, Oid, Plan, PlannedStmt, QueryDesc};
use std::cell::Cell;
use std::ptr::null_mut;
use traffic_control_core::model::plan_cost::{self, PENALTY, PenaltySearch};

/// The cost of a statement that has these plans.
///
/// # Safety
/// The plans are valid.
#[inline]
pub unsafe fn cost(plans: impl Iterator<Item = *mut PlannedStmt>) -> f64 {
    // SAFETY: the caller's promise; a utility statement has no tree.
    let costs = plans.filter_map(|planned| unsafe {
        let total = (*planned).planTree.as_ref()?.total_cost;
        let suspect = compat::COSTS_MAY_HOLD_A_PENALTY && total >= PENALTY;
        Some(if suspect { search_for_penalty(&*planned).real_cost(total) } else { total })
    });
    plan_cost::floored(costs.sum())
}

/// The plan that the client wrote, rather than one that a rewrite rule added.
///
/// # Safety
/// `plans` is a list of plans that lasts for `'a`.
#[inline]
pub unsafe fn main<'a>(plans: *mut pg_sys::List) -> Option<&'a PlannedStmt> {
    // SAFETY: the caller's promise.
    let all = || unsafe { items::<PlannedStmt>(plans).map(|plan| &*plan) };
    all().find(|plan| plan.canSetTag).or_else(|| all().next())
}

#[cold]
fn search_for_penalty(planned: &PlannedStmt) -> PenaltySearch {
    let mut search = PenaltySearch::default();
    // SAFETY: every node of a valid plan is valid; unused subplans are null.
    unsafe {
        let subplans = || items::<Plan>(planned.subplans).filter(|plan| !plan.is_null());
        let mut pending: Vec<*mut Plan> = subplans().chain([planned.planTree]).collect();
        let costliest =
            |plans: &[*mut Plan]| plans.iter().map(|plan| (**plan).total_cost).fold(0.0, f64::max);
        let costliest_subplan = costliest(&pending[..pending.len() - 1]);
        while let Some(node) = pending.pop() {
            let inputs = inputs(node);
            let initial = if (*node).initPlan.is_null() { 0.0 } else { costliest_subplan };
            search.visit((*node).startup_cost, costliest(&inputs).max(initial), (*node).plan_rows);
            pending.extend(inputs);
        }
    }
    search
}

/// # Safety
/// `node` is a node of a plan.
unsafe fn inputs(node: *mut Plan) -> Vec<*mut Plan> {
    // SAFETY: the tag says what the node is.
    unsafe {
        match tag(node) {
            T_Append => items((*node.cast::<pg_sys::Append>()).appendplans).collect(),
            T_MergeAppend => items((*node.cast::<pg_sys::MergeAppend>()).mergeplans).collect(),
            T_SubqueryScan => vec![(*node.cast::<pg_sys::SubqueryScan>()).subplan],
            _ => [(*node).lefttree, (*node).righttree]
                .into_iter()
                .filter(|input| !input.is_null())
                .collect(),
        }
    }
}

/// Whether the query does nothing but call `check` or `wait` on constants or parameters.
#[inline]
pub fn only_consults_us(query: &QueryDesc) -> bool {
    // SAFETY: a query that is starting has a valid plan.
    unsafe { plan_only_consults_us(&*query.plannedstmt) }
}

/// # Safety
/// The plan is valid, and not that of a utility statement.
#[inline]
pub unsafe fn plan_only_consults_us(planned: &PlannedStmt) -> bool {
    // SAFETY: the caller's promise.
    matches!(unsafe { tag(planned.planTree) }, T_Result | T_FunctionScan)
        && planned.subplans.is_null()
        // SAFETY: the same.
        && unsafe { count_our_calls(planned.planTree) }.is_some_and(|calls| calls > 0)
}

/// `None` if the node does anything else.
///
/// # Safety
/// `node` is a `Result` or a `FunctionScan`.
unsafe fn count_our_calls(node: *mut Plan) -> Option<usize> {
    // SAFETY: the caller's promise, and the tags say what the nodes are.
    unsafe {
        let (functions, condition) = match tag(node) {
            T_FunctionScan => ((*node.cast::<pg_sys::FunctionScan>()).functions, null_mut()),
            _ => (null_mut(), (*node.cast::<pg_sys::Result>()).resconstantqual),
        };
        if !((*node).lefttree.is_null() && (*node).qual.is_null() && condition.is_null()) {
            return None;
        }
        let scanned =
            items::<pg_sys::RangeTblFunction>(functions).map(|function| (*function).funcexpr);
        let selected =
            items::<pg_sys::TargetEntry>((*node).targetlist).map(|target| (*target).expr.cast());
        scanned.chain(selected).map(|expression| calls_in(expression, 6)).sum()
    }
}

/// # Safety
/// `expression` is valid.
unsafe fn calls_in(expression: *mut Node, depth_left: u8) -> Option<usize> {
    let depth_left = depth_left.checked_sub(1)?;
    // SAFETY: the tag says what the node is.
    unsafe {
        let inner = match tag(expression) {
            T_Const | T_Param | T_Var => return Some(0),
            T_FieldSelect => (*expression.cast::<pg_sys::FieldSelect>()).arg,
            T_RelabelType => (*expression.cast::<pg_sys::RelabelType>()).arg,
            T_CoerceViaIO => (*expression.cast::<pg_sys::CoerceViaIO>()).arg,
            T_FuncExpr => {
                let call = &*expression.cast::<pg_sys::FuncExpr>();
                let own = match call.funcid.to_u32() < pg_sys::FirstNormalObjectId {
                    true => (call.funcformat != CoercionForm::COERCE_EXPLICIT_CALL
                        && call.funcformat != CoercionForm::COERCE_SQL_SYNTAX)
                        .then_some(0)?,
                    false => is_check_or_wait(call.funcid).then_some(1)?,
                };
                let inside: Option<usize> =
                    items(call.args).map(|argument| calls_in(argument, depth_left)).sum();
                return Some(own + inside?);
            }
            _ => return None,
        };
        calls_in(inner.cast(), depth_left)
    }
}

/// Goes by the C symbol, which only a superuser can give to a function.
fn is_check_or_wait(function: Oid) -> bool {
    static LAST_STRANGER: Local<Cell<Oid>> = Local(Cell::new(pg_sys::InvalidOid));
    if function == LAST_STRANGER.get() {
        return false;
    }
    let (mut library, mut symbol) = (null_mut(), null_mut());
    // SAFETY: a catalog lookup in a transaction, which gives null or C strings.
    let symbol = unsafe {
        pg_sys::fmgr_symbol(function, &raw mut library, &raw mut symbol);
        bytes(symbol)
    };
    let is_ours =
        !library.is_null() && matches!(symbol, b"traffic_control_check" | b"traffic_control_wait");
    if !is_ours {
        LAST_STRANGER.set(function);
    }
    is_ours
}
