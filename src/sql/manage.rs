//! `validate`, `validate_policy` and `reset`.

use super::rules::{exists, listing};
use crate::call::{Call, budget_named, row};
use crate::pg::report::{Fallible, Report};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Datum;
use std::collections::HashMap;
use traffic_control_core::policy::{self, Severity};

pub fn validate(call: &Call) -> Fallible<Datum> {
    let (budgets, rules) = (call.text(0), call.text(1).unwrap_or_default());
    let problems = policy::validate(budgets.as_deref(), &rules, &call.policy());
    call.return_rows(
        problems
            .iter()
            .map(|(setting, problem)| row! { setting: setting.name(), problem: problem }),
    )
}

pub fn validate_policy(call: &Call) -> Fallible<Datum> {
    let text = call.text(0).ok_or_else(|| {
        Report::invalid_argument("Traffic Control: the policy must not be null").error()
    })?;
    let (in_force, rules) = (call.policy(), listing(call)?);
    let findings = policy::validate_policy(text.as_bytes(), &in_force, &rules, &exists);
    let (errors, warnings): (Vec<_>, Vec<_>) =
        findings.into_iter().partition(|finding| finding.severity == Severity::Error);
    // Not as rows, so that no rows still means that the policy would be put in force whole.
    for warning in warnings {
        let at = warning.at.map(|at| format!("{at}: ")).unwrap_or_default();
        let text = format!("Traffic Control: {at}{}", warning.message);
        Report::new(PgSqlErrorCode::ERRCODE_WARNING, text).warn()?;
    }
    call.return_rows(errors.into_iter().map(|error| {
        row! {
            setting: error.setting.name(),
            problem: error.message,
            line: error.at.map(|at| at.line),
            column: error.at.map(|at| at.column),
        }
    }))
}

pub fn reset(call: &Call) -> Fallible<Datum> {
    let (policy, shared) = (call.policy(), &call.segment.shared);
    let only = call.text(0).map(|name| budget_named(&policy, Some(&name))).transpose()?;
    shared.reset(&policy, only.map(|position| policy.budgets[position].id));
    only.is_none().then(crate::guards::plans::sql::reset);
    let mut rules = listing(call)?;
    rules.retain(|rule| {
        only.is_none_or(|it| rule.budget.as_ref() == Some(&policy.budgets[it].spec.name))
    });
    let counters: HashMap<_, _> = policy.rules.counters().collect();
    shared
        .rule_counts
        .clear_matched(rules.iter().filter_map(|rule| counters.get(&rule.id).copied()));
    let name = only.map(|position| policy.budgets[position].spec.name.as_str());
    call.segment.shared.decisions.events.with(|events| events.clear(name));
    shared.budgets.queue.wake_every_first();
    Ok(Datum::null())
}
