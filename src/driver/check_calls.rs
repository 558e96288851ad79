//! Knows the statements that only call `check` or `wait`, which are never refused.

use crate::pg::node::Node;
use crate::pg::{Local, functions};
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, CoercionForm, Oid, Plan, PlannedStmt};
use std::cell::Cell;

const DEEPEST_EXPRESSION: u8 = 8;

/// Whether the query does nothing but call `check` or `wait` on constants or parameters.
#[inline]
pub fn are_all_of(planned: Node<PlannedStmt>) -> bool {
    planned.child(|it| it.planTree).is_some_and(|tree| {
        matches!(tree.tag(), T_Result | T_FunctionScan | T_Limit)
            && planned.subplans.is_null()
            && count_in_plan(tree).is_some_and(|calls| calls > 0)
    })
}

/// `None` if the node does anything else.
#[inline(never)]
fn count_in_plan(node: Node<Plan>) -> Option<usize> {
    let count = |expression| count_in(expression, false, DEEPEST_EXPRESSION);
    if let Some(limit) = node.cast::<pg_sys::Limit>() {
        let bounds = [limit.child(|it| it.limitCount), limit.child(|it| it.limitOffset)];
        bounds.into_iter().flatten().all(|bound| count(bound) == Some(0)).then_some(())?;
        return count_in_plan(node.child(|it| it.lefttree)?);
    }
    let scan = node.cast::<pg_sys::FunctionScan>();
    let is_plain = scan.is_some() || node.cast::<pg_sys::Result>()?.resconstantqual.is_null();
    (is_plain && node.lefttree.is_null() && node.qual.is_null()).then_some(())?;
    let scanned = (scan.into_iter())
        .flat_map(|scan| scan.children::<pg_sys::RangeTblFunction, _>(|it| it.functions))
        .map(|function| function.child(|it| it.funcexpr));
    let selected = (node.children::<pg_sys::TargetEntry, _>(|it| it.targetlist))
        .map(|target| target.child(|it| it.expr).map(Node::any));
    scanned.chain(selected).map(|expression| count(expression?)).sum()
}

/// In an argument of ours, a built-in immutable function counts as a constant. The planner makes it
/// one in a prepared statement's first five runs, and the sixth should fare no worse.
fn count_in(expression: Node, is_argument: bool, depth_left: u8) -> Option<usize> {
    let depth_left = depth_left.checked_sub(1)?;
    if matches!(expression.tag(), T_Const | T_Param | T_Var | T_CaseTestExpr) {
        return Some(0);
    }
    if let Some(inner) = converted_by(expression) {
        return count_in(inner, is_argument, depth_left);
    }
    let (is_ours, operands) = match call_in(expression) {
        Some((function, _, arguments)) if function.to_u32() >= pg_sys::FirstNormalObjectId => {
            is_check_or_wait(function).then_some((true, arguments))?
        }
        Some((function, is_cast, arguments)) => (is_cast
            || (is_argument && functions::is_immutable(function)))
        .then_some((false, arguments))?,
        None => (false, is_argument.then(|| operands_of_choice(expression))??),
    };
    let inside = operands.into_iter().map(|it| count_in(it, is_argument || is_ours, depth_left));
    Some(usize::from(is_ours) + inside.sum::<Option<usize>>()?)
}

/// The operands of `$expression`, if it is a `$type`: the nodes of its lists, then its other nodes.
macro_rules! operands {
    ($expression:expr, $type:ident, [$($list:ident)?], [$($child:ident),*]) => {
        $expression.cast::<pg_sys::$type>().map(|node| {
            let operands = std::iter::empty()
                $(.chain(node.children(|it| it.$list)))?
                $(.chain(node.child(|it| it.$child).map(Node::any)))*;
            operands.collect::<Vec<Node>>()
        })
    };
}

fn converted_by(expression: Node<'_>) -> Option<Node<'_>> {
    (operands!(expression, FieldSelect, [], [arg]))
        .or_else(|| operands!(expression, RelabelType, [], [arg]))
        .or_else(|| operands!(expression, CoerceViaIO, [], [arg]))?
        .pop()
}

/// The function, whether it is a cast, and its arguments.
fn call_in(expression: Node<'_>) -> Option<(Oid, bool, Vec<Node<'_>>)> {
    use CoercionForm::{COERCE_EXPLICIT_CAST, COERCE_IMPLICIT_CAST};
    if let Some(operator) = expression.cast::<pg_sys::OpExpr>() {
        return Some((operator.opfuncid, false, operator.children(|it| it.args).collect()));
    }
    let call = expression.cast::<pg_sys::FuncExpr>()?;
    let is_cast = matches!(call.funcformat, COERCE_EXPLICIT_CAST | COERCE_IMPLICIT_CAST);
    Some((call.funcid, is_cast, call.children(|it| it.args).collect()))
}

/// The operands of an expression that only chooses among them or tests them.
fn operands_of_choice(expression: Node<'_>) -> Option<Vec<Node<'_>>> {
    (operands!(expression, CoalesceExpr, [args], []))
        .or_else(|| operands!(expression, MinMaxExpr, [args], []))
        .or_else(|| operands!(expression, BoolExpr, [args], []))
        .or_else(|| operands!(expression, NullTest, [], [arg]))
        .or_else(|| operands!(expression, BooleanTest, [], [arg]))
        .or_else(|| operands!(expression, CaseExpr, [args], [arg, defresult]))
        .or_else(|| operands!(expression, CaseWhen, [], [expr, result]))
}

/// Goes by the C symbol, which only a superuser can give to a function.
fn is_check_or_wait(function: Oid) -> bool {
    static LAST_OTHER: Local<Cell<Oid>> = Local(Cell::new(pg_sys::InvalidOid));
    let is_ours = function != LAST_OTHER.get()
        && matches!(
            functions::library_symbol(function).as_deref(),
            Some(b"traffic_control_check" | b"traffic_control_wait")
        );
    if !is_ours {
        LAST_OTHER.set(function);
    }
    is_ours
}
