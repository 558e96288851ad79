//! The `rules` view.

use crate::call::{Call, row};
use crate::pg::report::{Fallible, Report};
use crate::pg::{catalog, clock};
use crate::policy;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Datum;
use serde_json::Value;
use std::collections::HashMap;
use traffic_control_core::base::time::iso_8601;
use traffic_control_core::policy::{CatalogObject, ListedRule, Warnings, config};

pub fn listing(call: &Call) -> Fallible<Vec<ListedRule>> {
    policy::listing(call.segment).map_err(|error| {
        Report::new(
            PgSqlErrorCode::ERRCODE_IO_ERROR,
            format!("Traffic Control: could not read the rules: {error}"),
        )
        .error()
    })
}

pub fn exists(object: CatalogObject, name: &str) -> bool {
    match object {
        CatalogObject::Role => catalog::role_exists(name),
        CatalogObject::Database => catalog::database_exists(name),
    }
}

pub fn rules(call: &Call) -> Fallible<Datum> {
    let listing = listing(call)?;
    let policy = call.policy();
    let budgets = policy.budgets.iter().map(|budget| &budget.spec);
    let warnings = Warnings::new(budgets, &exists);
    let counters: HashMap<_, _> = policy.rules.counters().collect();
    let counts = call.segment.shared.rule_counts.matched(counters.values().copied());
    let date = clock::date();
    call.return_rows(listing.into_iter().zip(1_usize..).map(|(rule, position)| {
        let parsed = config::parse_rule(&rule.json).unwrap_or_default();
        row! {
            position: position,
            budget: rule.budget,
            // Read and written again, so that it has no \u escapes, which some databases reject.
            rule: serde_json::from_str::<Value>(&rule.json).ok(),
            active: !rule.inert && rule.expires_at.is_none_or(|expiry| date < expiry),
            problem: rule.problem,
            expires_at: rule.expires_at.and_then(iso_8601),
            source: rule.source.name(),
            matched: counters.get(&rule.id).and_then(|counter| counts.get(counter)).unwrap_or(&0),
            warning: Some(warnings.about(&parsed).join("; ")).filter(|text| !text.is_empty()),
            description: config::description(&parsed),
        }
    }))
}
