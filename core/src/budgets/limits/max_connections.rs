//! `max_connections`: the connections that a bucket may have. The `connections` guard counts them.

use super::{Explanation, Retry};
use crate::policy::LiveBudget;

pub(super) fn explain(budget: &LiveBudget, open: u32) -> Explanation<'_> {
    let limit = budget.spec.max_connections.unwrap_or_default();
    let are = if open == 1 { "connection is" } else { "connections are" };
    Explanation {
        reason: "max_connections",
        value: Some(open.into()),
        threshold: Some(limit.into()),
        detail: format!("{open} {are} open; the limit is {limit}."),
        retry: match limit {
            0 => Retry::UNTIL_CHANGED,
            _ => Retry::Later("Retry when one of them has closed."),
        },
    }
}
