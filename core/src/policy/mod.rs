//! The compiled policy: everything a backend needs to judge a statement.

mod check;
mod compile;
pub mod config;
mod free_space;
mod hash;
mod listing;
mod loader;
mod metric;
mod names;
mod protect;
mod published;
pub mod rules;
mod sources;
pub mod tags;
mod warnings;

pub use check::{PolicyFinding, Severity, check_policy_file, validate_policy};
pub use compile::validate;
pub use free_space::FreeSpace;
pub use hash::PolicyHash;
pub use listing::ListedRule;
pub use loader::{Change, Loader, Reloaded, Remarks};
pub use metric::Metric;
pub use protect::{GuardName, Protect};
pub use published::Published;
pub use sources::{Offer, Setting, check_not_empty};
pub use warnings::{CatalogObject, Warnings};

use crate::base::drain::Drain;
use crate::base::ids::BudgetId;
use crate::base::time::{Nanos, UnixMicros};
use crate::policy::config::{Budget, BuiltinMetric, CustomMetric, EachKey, MAX_BUDGETS, Mode};
use crate::policy::rules::RuleSet;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use strum::VariantArray;

/// Leaves room for throttles beside a full policy.
pub const BUDGET_SLOTS: usize = MAX_BUDGETS + 240;

/// The settings that are one value each.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub enabled: bool,
    /// As set or detected.
    pub cpus: f64,
    pub max_waiting: u32,
    pub probe_interval: Nanos,
    pub sample_interval: Nanos,
    pub ignore_standbys: Vec<String>,
    /// Every guard is off unless `enabled` is on.
    pub protect: Protect,
    /// Zero is never.
    pub blocker_timeout: Nanos,
    /// In bytes. Zero follows what the machine has left.
    pub memory_limit: i64,
    pub min_free_disk: FreeSpace,
    pub long_statement: Nanos,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MetricLimit {
    pub name: String,
    pub metric: Metric,
    pub limit: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LiveBudget {
    pub id: BudgetId,
    pub spec: Budget,
    pub source: Setting,
    /// The `each` key of the budget's rules.
    pub each: Option<EachKey>,
    /// When a throttle's last rule expires. The throttle stays listed until the next edit.
    pub lapses_at: Option<UnixMicros>,
    pub drain: Drain,
    /// In the order of `Rate::ALL`.
    pub rate_drains: [Drain; 2],
    /// The size of its buckets, if it has a share.
    pub burst: Option<Nanos>,
    /// The thresholds whose metric exists.
    pub thresholds: Vec<MetricLimit>,
    pub problem: Option<String>,
}

impl LiveBudget {
    /// The key of the bucket that a caller means by `typed`.
    pub fn key_for<'a>(&self, typed: &'a str) -> Option<Cow<'a, str>> {
        match self.each.as_ref()? {
            EachKey::Tag(_) => Some(crate::policy::tags::canonical_value(typed)),
            _ => Some(typed.into()),
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Policy {
    pub settings: Settings,
    pub budgets: Vec<LiveBudget>,
    /// The position in `budgets` for each slot.
    positions: Vec<u16>,
    pub rules: RuleSet,
    pub custom_metrics: Vec<CustomMetric>,
    pub hash: PolicyHash,
    pub config_error: Option<String>,
    pub config_warning: Option<String>,
    /// The last published version that this server could use in full.
    pub published_version: Option<i64>,
    /// Some budget or rule is published.
    pub has_published: bool,
    /// Some statements take turns on the CPUs, by a priority or the `cpu` guard.
    pub has_turns: bool,
}

impl Policy {
    pub fn budget_with_id(&self, id: BudgetId) -> Option<&LiveBudget> {
        let position = *self.positions.get(id.slot())?;
        (self.budgets.get(usize::from(position))).filter(|budget| budget.id == id)
    }

    /// Whether anything could be done to a running statement.
    pub fn has_limits(&self) -> bool {
        let has_guard =
            GuardName::VARIANTS.iter().any(|&it| self.settings.protect.mode(it) != Mode::Off);
        self.settings.enabled && (has_guard || !self.rules.is_empty())
    }

    pub fn position_of(&self, name: &str) -> Option<usize> {
        (self.budgets.iter()).position(|budget| budget.spec.name == name)
    }

    /// Every metric that a threshold could name.
    pub fn known_metrics(&self) -> impl Iterator<Item = (&str, Metric)> {
        known_metrics(&self.custom_metrics)
    }

    /// The metrics worth sampling: those of the budgets that are not off.
    pub fn metrics_in_use(&self) -> Vec<Metric> {
        let is_on = |budget: &&LiveBudget| self.settings.enabled && budget.spec.mode != Mode::Off;
        let mut in_use = Vec::new();
        for threshold in (self.budgets.iter().filter(is_on)).flat_map(|budget| &budget.thresholds) {
            if !in_use.contains(&threshold.metric) {
                in_use.push(threshold.metric);
            }
        }
        in_use
    }
}

fn known_metrics(custom: &[CustomMetric]) -> impl Iterator<Item = (&str, Metric)> {
    let is_taken = move |name: &str| custom.iter().any(|it| it.name == name);
    let builtin = BuiltinMetric::ALL.into_iter().filter(move |it| !is_taken(it.name()));
    let custom = custom.iter().enumerate();
    (builtin.map(|metric| (metric.name(), Metric::Builtin(metric))))
        .chain(custom.map(|(at, metric)| (metric.name.as_str(), Metric::custom(at, metric))))
}
