//! Reads the cost of plans.

use super::compat;
use super::node::Node;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{Append, MergeAppend, Plan, PlannedStmt, SubqueryScan};
use traffic_control_core::measure::model::plan_cost::{
    self, Costs, Shape, Subplans, WORTH_SEARCHING,
};

/// The cost of a statement that has these plans. That of a utility statement counts as nothing.
#[inline]
pub fn of<'a>(plans: impl IntoIterator<Item = Node<'a, PlannedStmt>>) -> f64 {
    let costs = plans.into_iter().filter_map(|planned| {
        let tree = planned.child(|it| it.planTree)?;
        let suspect = compat::COSTS_MAY_HOLD_A_PENALTY && tree.total_cost >= WORTH_SEARCHING;
        Some(if suspect { without_penalties(planned, tree) } else { tree.total_cost })
    });
    plan_cost::floored(costs.sum())
}

#[cold]
fn without_penalties(planned: Node<PlannedStmt>, tree: Node<Plan>) -> f64 {
    let subplans = || planned.children::<Plan, _>(|it| it.subplans);
    let costliest = subplans().map(|plan| plan.total_cost).fold(0.0, f64::max);
    if !subplans().chain([tree]).any(|plan| has_penalty(plan, costliest)) {
        return tree.total_cost;
    }
    // A subplan comes after those that it uses.
    let known = subplans().fold(Subplans::default(), |known, plan| known.with(read(plan, known)));
    known.under(read(tree, known))
}

fn costs(node: &Plan) -> Costs {
    Costs { startup: node.startup_cost, total: node.total_cost }
}

/// It recurses no deeper than the executor has, in starting the plan, or the planner in making it.
fn has_penalty(node: Node<Plan>, costliest_subplan: f64) -> bool {
    let initial = if node.initPlan.is_null() { 0.0 } else { costliest_subplan };
    let costliest = inputs(node).map(|input| input.total_cost).fold(initial, f64::max);
    costs(&node).has_own_penalty(costliest)
        || inputs(node).any(|input| has_penalty(input, costliest_subplan))
}

fn read(node: Node<Plan>, subplans: Subplans) -> plan_cost::CostNode {
    let inputs: Vec<_> = inputs(node).map(|input| read(input, subplans)).collect();
    let shape = match node.tag() {
        T_Limit => Shape::Limit,
        T_NestLoop => Shape::NestedLoop,
        T_HashJoin | T_MergeJoin => Shape::Sharing,
        T_Append if node.parallel_aware => Shape::Sharing,
        _ => Shape::Other,
    };
    plan_cost::CostNode::new(shape, costs(&node), node.plan_rows, &inputs, subplans)
}

fn inputs(node: Node<'_, Plan>) -> impl Iterator<Item = Node<'_, Plan>> {
    let appended = node.cast::<Append>().map(|it| it.children(|it| it.appendplans));
    let merged = node.cast::<MergeAppend>().map(|it| it.children(|it| it.mergeplans));
    let subquery = node.cast::<SubqueryScan>().and_then(|it| it.child(|it| it.subplan));
    let others = [subquery, node.child(|it| it.lefttree), node.child(|it| it.righttree)];
    (appended.into_iter().flatten())
        .chain(merged.into_iter().flatten())
        .chain(others.into_iter().flatten())
}
