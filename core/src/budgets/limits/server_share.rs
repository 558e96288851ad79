//! `server_share` and `burst_limit`: the rate at which debt drains, and the most debt.

use super::{Cause, Explanation, Pace, Retry, Situation};
use crate::base::time::{Nanos, as_millis, describe};
use crate::policy::LiveBudget;

/// The most debt beside which an estimate fits. An empty bucket admits any one statement that
/// `burst_limit` does not rule out.
#[inline(always)]
pub fn most_debt(burst: Nanos, estimate: Nanos) -> Nanos {
    (burst - estimate).max(0)
}

pub fn time_until_it_fits(budget: &LiveBudget, estimate: Nanos, debt: Nanos) -> Nanos {
    let excess = debt + estimate - budget.burst.unwrap_or(0);
    budget.drain.time_to_drain(excess.min(debt))
}

#[inline(always)]
pub(super) fn check(at: &Situation, note: &mut impl FnMut(Cause)) {
    let &Situation { budget, estimate, debt, .. } = at;
    match budget.spec.burst_limit {
        _ if budget.spec.server_share == Some(0.0) => note(Cause::Closed("server_share")),
        Some(0) => note(Cause::Closed("burst_limit")),
        Some(limit) if estimate > limit => note(Cause::NeverFits { estimate }),
        _ if budget.burst.is_some_and(|burst| debt > most_debt(burst, estimate)) => {
            note(Cause::Share { estimate, debt })
        }
        _ => {}
    }
}

pub(super) fn near(at: &Situation, reaches: impl Fn(i64, i64) -> bool) -> Option<Cause> {
    let &Situation { budget, estimate, debt, .. } = at;
    reaches(debt + estimate, budget.burst?).then_some(Cause::Share { estimate, debt })
}

pub(super) fn explain(budget: &LiveBudget, estimate: Nanos, debt: Nanos) -> Explanation<'_> {
    let burst = budget.burst.unwrap_or_default();
    let [estimated, in_use, limit] = [estimate, debt, burst].map(describe);
    Explanation {
        reason: "server_share",
        value: Some(as_millis(debt + estimate)),
        threshold: Some(as_millis(burst)),
        detail: format!("Estimated {estimated}; {in_use} of the {limit} burst limit is in use."),
        retry: Retry::After(time_until_it_fits(budget, estimate, debt)),
    }
}

pub(super) fn explain_never_fits(budget: &LiveBudget, estimate: Nanos) -> Explanation<'_> {
    let limit = budget.spec.burst_limit.unwrap_or_default();
    Explanation {
        reason: "burst_limit",
        value: Some(as_millis(estimate)),
        threshold: Some(as_millis(limit)),
        detail: format!(
            "Estimated {}; the burst limit is {}.",
            describe(estimate),
            describe(limit)
        ),
        retry: Retry::UNLESS_CHEAPER,
    }
}

/// A statement that has overrun its estimate leaves the rest of the bucket to those that have not.
fn room_for_overruns(budget: &LiveBudget) -> Option<Nanos> {
    Some(budget.burst? / 4)
}

pub fn pace(&Situation { budget, debt, running, .. }: &Situation, overrun: Nanos) -> Option<Pace> {
    Pace::new(&budget.drain, debt - room_for_overruns(budget)?, running, overrun)
}

pub(super) fn explain_overrun(budget: &LiveBudget, debt: Nanos) -> Explanation<'_> {
    let room = room_for_overruns(budget).unwrap_or_default();
    let [in_use, limit] = [debt, room].map(describe);
    Explanation {
        reason: "server_share",
        value: Some(as_millis(debt)),
        threshold: Some(as_millis(room)),
        detail: format!(
            "It outran its estimate with {in_use} in the bucket; pauses start at {limit}."
        ),
        retry: Retry::WOULD_PAUSE,
    }
}
