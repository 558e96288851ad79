//! Reads the cost of plans.

use crate::pg::{compat, items, tag};
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, Plan, PlannedStmt};
use std::ptr::null_mut;
use traffic_control_core::model::plan_cost::{self, Costs, Node, Shape, Subplans, WORTH_SEARCHING};

/// The cost of a statement that has these plans.
///
/// # Safety
/// The plans are valid.
#[inline]
pub unsafe fn cost(plans: impl Iterator<Item = *mut PlannedStmt>) -> f64 {
    // SAFETY: the caller's promise; a utility statement has no tree.
    let costs = plans.filter_map(|planned| unsafe {
        let total = (*planned).planTree.as_ref()?.total_cost;
        let suspect = compat::COSTS_MAY_HOLD_A_PENALTY && total >= WORTH_SEARCHING;
        Some(if suspect { cost_without_penalties(&*planned) } else { total })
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

/// # Safety
/// The plan is valid, and has a tree.
#[cold]
unsafe fn cost_without_penalties(planned: &PlannedStmt) -> f64 {
    // SAFETY: the caller's promise; unused subplans are null.
    unsafe {
        let tree = planned.planTree;
        let subplans = || items::<Plan>(planned.subplans).filter(|plan| !plan.is_null());
        let costliest = subplans().map(|plan| (*plan).total_cost).fold(0.0, f64::max);
        if !subplans().chain([tree]).any(|plan| has_penalty(plan, costliest)) {
            return (*tree).total_cost;
        }
        // A subplan comes after those that it uses.
        let known =
            subplans().fold(Subplans::default(), |known, plan| known.with(read(plan, known)));
        known.under(read(tree, known))
    }
}

fn costs(node: &Plan) -> Costs {
    Costs { startup: node.startup_cost, total: node.total_cost }
}

/// It recurses no deeper than the executor has, in starting the plan, or the planner in making it.
///
/// # Safety
/// `node` is a node of a plan.
unsafe fn has_penalty(node: *mut Plan, costliest_subplan: f64) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        let initial = if (*node).initPlan.is_null() { 0.0 } else { costliest_subplan };
        let costliest = inputs(node).map(|input| (*input).total_cost).fold(initial, f64::max);
        costs(&*node).has_own_penalty(costliest)
            || inputs(node).any(|input| has_penalty(input, costliest_subplan))
    }
}

/// # Safety
/// `node` is a node of a plan.
unsafe fn read(node: *mut Plan, subplans: Subplans) -> Node {
    // SAFETY: the caller's promise.
    let (node, inputs): (_, Vec<_>) =
        unsafe { (&*node, inputs(node).map(|input| read(input, subplans)).collect()) };
    let shape = match node.type_ {
        T_Limit => Shape::Limit,
        T_NestLoop => Shape::NestedLoop,
        T_HashJoin | T_MergeJoin => Shape::Sharing,
        T_Append if node.parallel_aware => Shape::Sharing,
        _ => Shape::Other,
    };
    Node::new(shape, costs(node), node.plan_rows, &inputs, subplans)
}

/// # Safety
/// `node` is a node of a plan.
unsafe fn inputs(node: *mut Plan) -> impl Iterator<Item = *mut Plan> {
    // SAFETY: the tag says what the node is.
    unsafe {
        let (list, subquery) = match tag(node) {
            T_Append => ((*node.cast::<pg_sys::Append>()).appendplans, null_mut()),
            T_MergeAppend => ((*node.cast::<pg_sys::MergeAppend>()).mergeplans, null_mut()),
            T_SubqueryScan => (null_mut(), (*node.cast::<pg_sys::SubqueryScan>()).subplan),
            _ => (null_mut(), null_mut()),
        };
        let others = [subquery, (*node).lefttree, (*node).righttree];
        items::<Plan>(list).chain(others).filter(|input| !input.is_null())
    }
}
