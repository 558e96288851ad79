//! `max_blocking`: how long a session may keep one outside its bucket waiting for a lock.
//! `blockers` finds those that do.

use super::{Explanation, Retry};
use crate::base::time::{Nanos, as_millis, describe};
use crate::policy::LiveBudget;

pub(super) fn explain(budget: &LiveBudget, waiter: i32, lasted: Nanos) -> Explanation<'_> {
    let limit = budget.spec.max_blocking.unwrap_or_default();
    Explanation {
        reason: "max_blocking",
        value: Some(as_millis(lasted)),
        threshold: Some(as_millis(limit)),
        detail: format!(
            "This transaction kept others, such as process {waiter}, waiting for a lock for {}; the limit is {}.",
            describe(lasted),
            describe(limit)
        ),
        retry: Retry::Later("Retry the transaction, or make it hold its locks for less time."),
    }
}
