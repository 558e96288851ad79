//! `max_concurrency`: the statements that may run at once.

use super::{Cause, Explanation, Retry, Situation, statements};
use crate::policy::LiveBudget;

#[inline(always)]
pub(super) fn check(&Situation { budget, running, .. }: &Situation, note: &mut impl FnMut(Cause)) {
    match budget.spec.max_concurrency {
        Some(0) => note(Cause::Closed("max_concurrency")),
        Some(limit) if running >= limit => note(Cause::Concurrency { running }),
        _ => {}
    }
}

pub(super) fn near(at: &Situation, reaches: impl Fn(i64, i64) -> bool) -> Option<Cause> {
    let (running, limit) = (at.running, at.budget.spec.max_concurrency?);
    reaches(running.into(), limit.into()).then_some(Cause::Concurrency { running })
}

pub(super) fn explain(budget: &LiveBudget, running: u32) -> Explanation<'_> {
    let limit = budget.spec.max_concurrency.unwrap_or_default();
    Explanation {
        reason: "max_concurrency",
        value: Some(running.into()),
        threshold: Some(limit.into()),
        detail: format!("{} running; the limit is {limit}.", statements(running)),
        retry: Retry::Later("Retry when one of them has finished."),
    }
}
