//! Knows the statements that only call `check` or `wait`, which are never refused.

use crate::pg::{Local, bytes, items, tag};
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, CoercionForm, List, Node, Oid, Plan, PlannedStmt, QueryDesc};
use std::cell::Cell;
use std::ffi::c_char;
use std::ptr::null_mut;

const DEEPEST_EXPRESSION: u8 = 8;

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
    matches!(unsafe { tag(planned.planTree) }, T_Result | T_FunctionScan | T_Limit)
        && planned.subplans.is_null()
        // SAFETY: the same.
        && unsafe { count_our_calls(planned.planTree) }.is_some_and(|calls| calls > 0)
}

/// `None` if the node does anything else.
///
/// # Safety
/// `node` is a node of a plan.
unsafe fn count_our_calls(node: *mut Plan) -> Option<usize> {
    // SAFETY: the caller's promise, and the tags say what the nodes are.
    unsafe {
        let (functions, condition) = match tag(node) {
            T_FunctionScan => ((*node.cast::<pg_sys::FunctionScan>()).functions, null_mut()),
            T_Result => (null_mut(), (*node.cast::<pg_sys::Result>()).resconstantqual),
            T_Limit => {
                let limit = &*node.cast::<pg_sys::Limit>();
                let is_plain = |count: *mut Node| {
                    count.is_null() || calls_in(count, false, DEEPEST_EXPRESSION) == Some(0)
                };
                (is_plain(limit.limitCount) && is_plain(limit.limitOffset)).then_some(())?;
                return count_our_calls((*node).lefttree);
            }
            _ => return None,
        };
        if !((*node).lefttree.is_null() && (*node).qual.is_null() && condition.is_null()) {
            return None;
        }
        let scanned =
            items::<pg_sys::RangeTblFunction>(functions).map(|function| (*function).funcexpr);
        let selected =
            items::<pg_sys::TargetEntry>((*node).targetlist).map(|target| (*target).expr.cast());
        scanned
            .chain(selected)
            .map(|expression| calls_in(expression, false, DEEPEST_EXPRESSION))
            .sum()
    }
}

/// # Safety
/// `expression` is valid.
unsafe fn calls_in(expression: *mut Node, is_argument: bool, depth_left: u8) -> Option<usize> {
    let depth_left = depth_left.checked_sub(1)?;
    // SAFETY: the tag says what the node is.
    unsafe {
        let inner = match tag(expression) {
            T_Const | T_Param | T_Var | T_CaseTestExpr => return Some(0),
            T_FieldSelect => (*expression.cast::<pg_sys::FieldSelect>()).arg,
            T_RelabelType => (*expression.cast::<pg_sys::RelabelType>()).arg,
            T_CoerceViaIO => (*expression.cast::<pg_sys::CoerceViaIO>()).arg,
            T_OpExpr | T_NullIfExpr | T_DistinctExpr => {
                let call = &*expression.cast::<pg_sys::OpExpr>();
                return calls_through(call.opfuncid, false, call.args, is_argument, depth_left);
            }
            T_FuncExpr => {
                let call = &*expression.cast::<pg_sys::FuncExpr>();
                let is_cast = matches!(
                    call.funcformat,
                    CoercionForm::COERCE_EXPLICIT_CAST | CoercionForm::COERCE_IMPLICIT_CAST
                );
                return calls_through(call.funcid, is_cast, call.args, is_argument, depth_left);
            }
            _ => {
                let operands = is_argument.then(|| operands_of_choice(expression))??;
                return operands.into_iter().map(|it| calls_in(it, true, depth_left)).sum();
            }
        };
        calls_in(inner.cast(), is_argument, depth_left)
    }
}

/// The operands of an expression that only chooses among them or tests them.
///
/// # Safety
/// `expression` is valid.
unsafe fn operands_of_choice(expression: *mut Node) -> Option<Vec<*mut Node>> {
    // SAFETY: the tag says what the node is.
    unsafe {
        let (list, others) = match tag(expression) {
            T_CoalesceExpr => ((*expression.cast::<pg_sys::CoalesceExpr>()).args, vec![]),
            T_MinMaxExpr => ((*expression.cast::<pg_sys::MinMaxExpr>()).args, vec![]),
            T_BoolExpr => ((*expression.cast::<pg_sys::BoolExpr>()).args, vec![]),
            T_NullTest => (null_mut(), vec![(*expression.cast::<pg_sys::NullTest>()).arg]),
            T_BooleanTest => (null_mut(), vec![(*expression.cast::<pg_sys::BooleanTest>()).arg]),
            T_CaseExpr => {
                let case = &*expression.cast::<pg_sys::CaseExpr>();
                (case.args, vec![case.arg, case.defresult])
            }
            T_CaseWhen => {
                let when = &*expression.cast::<pg_sys::CaseWhen>();
                (null_mut(), vec![when.expr, when.result])
            }
            _ => return None,
        };
        Some(items(list).chain(others).filter(|it| !it.is_null()).map(<*mut _>::cast).collect())
    }
}

/// In an argument of ours, a built-in immutable function counts as a constant. The planner makes it
/// one in a prepared statement's first five runs, and the sixth should fare no worse.
///
/// # Safety
/// `arguments` is a list of valid expressions.
unsafe fn calls_through(
    function: Oid,
    is_cast: bool,
    arguments: *mut List,
    is_argument: bool,
    depth_left: u8,
) -> Option<usize> {
    let is_ours = function.to_u32() >= pg_sys::FirstNormalObjectId;
    // SAFETY: a catalog lookup in a transaction.
    let is_immutable =
        || unsafe { pg_sys::func_volatile(function) } == pg_sys::PROVOLATILE_IMMUTABLE as c_char;
    let is_allowed = if is_ours {
        is_check_or_wait(function)
    } else {
        is_cast || (is_argument && is_immutable())
    };
    is_allowed.then_some(())?;
    // SAFETY: the caller's promise.
    let inside: Option<usize> = unsafe {
        items(arguments).map(|it| calls_in(it, is_argument || is_ours, depth_left)).sum()
    };
    Some(usize::from(is_ours) + inside?)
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
