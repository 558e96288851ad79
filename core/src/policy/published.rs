//! The policy that is published to every server, and what each does with a new version of it.

use super::compile::compile;
use super::config::{Budget, MAX_PROBLEMS};
use super::names::BudgetNames;
use super::sources::{PolicyPart, check_not_empty};
use super::{Policy, Setting};
use serde::{Deserialize, Serialize};

/// As JSON, this is also a server's copy on disk, which later versions must read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Published {
    /// `None` until a whole version has been taken.
    pub version: Option<i64>,
    /// What `publish` was given.
    pub policy: String,
    /// What `throttle` has added, in the form of the `throttles` setting.
    pub throttles: String,
}

/// A throttle is for an incident, so it comes first when there is too little room.
const PARTS: [Setting; 2] = [Setting::PublishedThrottles, Setting::Published];

impl Published {
    fn text(&self, part: Setting) -> &str {
        if part == Setting::Published { &self.policy } else { &self.throttles }
    }

    fn parse(&self, part: Setting) -> Result<PolicyPart, String> {
        part.parse(self.text(part).as_bytes()).map_err(|error| error.to_string())
    }

    /// Each part, or why this library cannot read it.
    pub(super) fn parts(&self) -> [(Setting, Result<PolicyPart, String>); 2] {
        PARTS.map(|part| (part, self.parse(part)))
    }

    /// Returns the parts of `offered` that this server can use, and why it cannot use the rest. An
    /// unusable part keeps its old value, so a bad policy does not hold up a throttle.
    pub fn advance(&self, offered: Self, in_force: &Policy) -> (Self, Option<String>) {
        let [throttles, policy] = PARTS.map(|part| match offered.text(part) == self.text(part) {
            true => Ok(()),
            false => check_metrics(offered.parse(part)?, part, in_force),
        });
        let cause = policy.as_ref().err().or(throttles.as_ref().err()).map(|cause| {
            let version = offered.version.unwrap_or_default();
            format!("published version {version} cannot be used on this server: {cause}")
        });
        let taken = Self {
            version: if cause.is_none() { offered.version } else { self.version },
            policy: policy.map_or_else(|_| self.policy.clone(), |()| offered.policy),
            throttles: throttles.map_or_else(|_| self.throttles.clone(), |()| offered.throttles),
        };
        (taken, cause)
    }

    /// Checks `part` before it is published. Returns the names of its budgets that this server's own
    /// budgets would hide.
    pub fn check(&self, part: Setting, in_force: &Policy) -> Result<Vec<String>, String> {
        if part == Setting::Published {
            check_not_empty(self.policy.as_bytes(), "the policy")?;
        }
        let new = self.parse(part)?;
        let names = BudgetNames::of([(part, &new)]);
        let other = if part == PARTS[0] { PARTS[1] } else { PARTS[0] };
        let other = self.parse(other).unwrap_or_default();
        if let Some(name) = other.names().find(|name| names.has(name)) {
            return Err(format!(
                "budget name \"{name}\" is repeated: the published policy and a published throttle have it"
            ));
        }

        let (mut hidden, mut own) = (Vec::new(), metrics_of(in_force));
        for budget in in_force.budgets.iter().filter(|budget| !budget.source.is_published()) {
            let name = &budget.spec.name;
            if names.has(name) {
                hidden.push(name.clone());
            } else if !budget.source.is_throttle() {
                own.document.budgets.push(Budget::named(name));
            }
        }
        problems([(Setting::Budgets, own), (part, new)]).map(|()| hidden)
    }
}

fn metrics_of(in_force: &Policy) -> PolicyPart {
    PolicyPart { metrics: in_force.custom_metrics.clone(), ..PolicyPart::default() }
}

/// Rejects an unknown metric, since its budget would look right but limit nothing.
fn check_metrics(mut new: PolicyPart, part: Setting, in_force: &Policy) -> Result<(), String> {
    new.document.rules.clear();
    problems([(Setting::CustomMetrics, metrics_of(in_force)), (part, new)])
}

fn problems(parts: [(Setting, PolicyPart); 2]) -> Result<(), String> {
    let found = compile(parts).problems.into_iter().take(MAX_PROBLEMS).map(|(_, problem)| problem);
    found.reduce(|all, one| format!("{all}; {one}")).map_or(Ok(()), Err)
}
