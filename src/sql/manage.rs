//! `validate` and `reset`.

use super::call::{Call, budget_named, row};
use crate::pg::report::Fallible;
use pgrx::pg_sys::Datum;
use traffic_control_core::policy;

pub fn validate(call: &Call) -> Fallible<Datum> {
    let (budgets, rules) = (call.text(0), call.text(1).unwrap_or_default());
    let problems = policy::validate(budgets.as_deref(), &rules, &call.policy());
    call.return_rows(
        problems
            .iter()
            .map(|(setting, problem)| row! { setting: setting.name(), problem: problem }),
    )
}

pub fn reset(call: &Call) -> Fallible<Datum> {
    let (policy, shared) = (call.policy(), &call.segment.shared);
    let only = call.text(0).map(|name| budget_named(&policy, Some(&name))).transpose()?;
    shared.reset(&policy, only.map(|position| policy.budgets[position].id));
    if only.is_none() {
        call.segment.events.with(|events| events.clear());
    }
    call.gate(&policy).queue().wake_every_first();
    Ok(Datum::null())
}
