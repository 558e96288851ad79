//! `reject_percent`: refuses statements at random.

use super::{Cause, Explanation, Retry, Situation};
use crate::policy::LiveBudget;

#[inline(always)]
pub(super) fn check(at: &Situation, note: &mut impl FnMut(Cause)) {
    if at.budget.spec.reject_percent > 0.0 && is_rejected(at.budget, at.dice) {
        note(Cause::RejectPercent);
    }
}

#[cold]
fn is_rejected(budget: &LiveBudget, dice: u64) -> bool {
    let roll = fastrand::Rng::with_seed(dice ^ budget.id.0.rotate_left(32)).f64();
    roll * 100.0 < budget.spec.reject_percent
}

pub(super) fn explain(budget: &LiveBudget) -> Explanation<'_> {
    let percent = budget.spec.reject_percent;
    Explanation {
        reason: "reject_percent",
        value: None,
        threshold: Some(percent),
        detail: format!("{percent}% of statements are refused at random."),
        retry: if percent < 100.0 { Retry::After(0) } else { Retry::UNTIL_CHANGED },
    }
}
