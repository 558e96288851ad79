//! `per_query_limit`: the highest estimate that one statement may have.

use super::{Cause, Explanation, Retry, Situation};
use crate::base::time::{Nanos, as_millis, describe};
use crate::policy::LiveBudget;

#[inline(always)]
pub(super) fn check(&Situation { budget, estimate, .. }: &Situation, note: &mut impl FnMut(Cause)) {
    match budget.spec.per_query_limit {
        Some(0) => note(Cause::Closed("per_query_limit")),
        Some(limit) if estimate > limit => note(Cause::PerQueryLimit { estimate }),
        _ => {}
    }
}

pub(super) fn near(at: &Situation, reaches: impl Fn(i64, i64) -> bool) -> Option<Cause> {
    let estimate = at.estimate;
    reaches(estimate, at.budget.spec.per_query_limit?).then_some(Cause::PerQueryLimit { estimate })
}

pub(super) fn explain(budget: &LiveBudget, estimate: Nanos) -> Explanation<'_> {
    let limit = budget.spec.per_query_limit.unwrap_or_default();
    Explanation {
        reason: "per_query_limit",
        value: Some(as_millis(estimate)),
        threshold: Some(as_millis(limit)),
        detail: format!("Estimated {}; the limit is {}.", describe(estimate), describe(limit)),
        retry: Retry::UNLESS_CHEAPER,
    }
}
