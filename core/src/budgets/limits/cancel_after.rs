//! `cancel_after`: stops a statement that has run too long.

use super::{Explanation, Retry};
use crate::base::time::{Nanos, as_millis, describe};
use crate::policy::LiveBudget;

pub(super) fn explain(budget: &LiveBudget, ran: Nanos) -> Explanation<'_> {
    let limit = budget.spec.cancel_after;
    Explanation {
        reason: "cancel_after",
        value: Some(as_millis(ran)),
        threshold: Some(as_millis(limit)),
        detail: format!(
            "The statement ran for {}; the limit is {}.",
            describe(ran),
            describe(limit)
        ),
        retry: Retry::Useless(
            "Retrying will not help unless the statement gets faster. \
             A CALL or DO may have committed part of its work.",
        ),
    }
}
