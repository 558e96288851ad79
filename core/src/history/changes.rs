//! The `changes` view: what was changed in the policy, when, and by whom.

use super::second_of;
use super::store::{HistoryFiles, Stream};
use crate::base::time::{MICROSECOND, SECOND, UnixMicros, describe};
use crate::policy::{GuardName, ListedRule, LiveBudget, Policy};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::io;
use strum::VariantArray;

const LONGEST_DETAIL: usize = 2000;
/// A list of names is cut after these.
const MOST_NAMES: usize = 10;

/// Stored as JSON, which later releases must read.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RecordedChange {
    pub time: UnixMicros,
    pub username: Option<String>,
    pub what: String,
    pub detail: String,
}

impl RecordedChange {
    pub fn new(time: UnixMicros, username: Option<&str>, what: &str, detail: &str) -> Self {
        let kept = &detail[..detail.floor_char_boundary(LONGEST_DETAIL)];
        let detail = if kept.len() < detail.len() { format!("{kept}...") } else { kept.to_owned() };
        Self { time, username: username.map(str::to_owned), what: what.to_owned(), detail }
    }

    pub fn save(&self, store: &HistoryFiles) -> io::Result<()> {
        store.append_record(Stream::Changes, &serde_json::to_vec(self)?, second_of(self.time))
    }

    /// In the order in which they were saved.
    pub fn all(store: &HistoryFiles) -> Vec<Self> {
        store.records(Stream::Changes)
    }
}

/// A policy with its rules.
#[derive(Clone, Copy)]
pub struct PolicyAndRules<'a> {
    pub policy: &'a Policy,
    pub rules: &'a [ListedRule],
}

/// The `what` and `detail` of each difference between two policies. `throttles_json` is the text that
/// the new throttles were read from, or empty.
pub fn between(
    old: PolicyAndRules,
    new: PolicyAndRules,
    throttles_json: &str,
    date: UnixMicros,
) -> Vec<(&'static str, String)> {
    let mut found = Vec::new();
    let (before, after) = (&old.policy.settings, &new.policy.settings);
    match (before.enabled, after.enabled) {
        (true, false) => found.push(("disable", "Every budget and guard is off.".to_owned())),
        (false, true) => {
            found.push(("enable", "Budgets and guards are in force again.".to_owned()))
        }
        // While the extension is off, so is every guard.
        _ if before.protect != after.protect => {
            found.push(("protect", guards_in_words(new.policy)))
        }
        _ => {}
    }
    found.extend(new_policy(old, new).map(|detail| ("policy", detail)));
    for budget in throttles(new.policy, date) {
        let rules = new.rules_of(budget, date);
        let is_known = |known: &LiveBudget| {
            known.spec == budget.spec
                && rules.iter().all(|it| old.rules_of(known, date).contains(it))
        };
        if !throttles(old.policy, date).any(is_known) {
            found.push(("throttle", throttle_in_words(budget, &rules, throttles_json, date)));
        }
    }
    let is_gone = |it: &&LiveBudget| new.policy.position_of(&it.spec.name).is_none();
    let lifted = throttles(old.policy, date).filter(is_gone);
    found.extend(lifted.map(|it| ("unthrottle", format!("Throttle {} was lifted.", quoted(it)))));
    found
}

/// The throttles of `policy` that have run out by `date`.
pub fn expiries(policy: &Policy, date: UnixMicros) -> impl Iterator<Item = RecordedChange> {
    policy.budgets.iter().filter_map(move |budget| {
        let time = budget.lapses_at.filter(|&it| it <= date)?;
        Some(RecordedChange::new(
            time,
            None,
            "expire",
            &format!("Throttle {} expired.", quoted(budget)),
        ))
    })
}

fn throttles(policy: &Policy, date: UnixMicros) -> impl Iterator<Item = &LiveBudget> {
    let lasts = move |it: &&LiveBudget| it.lapses_at.is_none_or(|at| date < at);
    policy.budgets.iter().filter(|it| it.source.is_throttle()).filter(lasts)
}

impl<'a> PolicyAndRules<'a> {
    fn rules_of(&self, throttle: &LiveBudget, date: UnixMicros) -> Vec<&'a str> {
        let its_own = self.rules.iter().filter(|rule| {
            rule.source == throttle.source
                && rule.budget.as_ref() == Some(&throttle.spec.name)
                && rule.expires_at.is_none_or(|at| date < at)
        });
        its_own.map(|rule| rule.json.as_str()).collect()
    }

    /// Without throttles.
    fn budgets(&self) -> ahash::HashMap<&'a str, &'a LiveBudget> {
        let lasting = self.policy.budgets.iter().filter(|it| !it.source.is_throttle());
        lasting.map(|it| (it.spec.name.as_str(), it)).collect()
    }

    fn lasting_rules(&self) -> ahash::HashSet<&'a str> {
        self.rules.iter().filter(|it| !it.source.is_throttle()).map(|it| it.json.as_str()).collect()
    }
}

fn new_policy(old: PolicyAndRules, new: PolicyAndRules) -> Option<String> {
    let (before, after) = (old.budgets(), new.budgets());
    let differs = |name: &&&str| before.get(**name).is_some_and(|it| it.spec != after[**name].spec);
    let mut parts: Vec<_> = [
        ("Budgets added", Vec::from_iter(after.keys().filter(|it| !before.contains_key(**it)))),
        ("Budgets changed", after.keys().filter(differs).collect()),
        ("Budgets removed", before.keys().filter(|it| !after.contains_key(**it)).collect()),
    ]
    .into_iter()
    .filter(|(_, names)| !names.is_empty())
    .map(|(title, mut names)| {
        names.sort();
        let shown = Vec::from_iter(names.iter().take(MOST_NAMES).map(|it| format!("\"{it}\"")));
        match names.len() - shown.len() {
            0 => format!("{title}: {}.", shown.join(", ")),
            more => format!("{title}: {} and {more} more.", shown.join(", ")),
        }
    })
    .collect();

    let (before, after) = (old.lasting_rules(), new.lasting_rules());
    if before != after {
        let (added, removed) =
            (after.difference(&before).count(), before.difference(&after).count());
        parts.push(format!("Rules: {added} added, {removed} removed."));
    }
    if old.policy.custom_metrics != new.policy.custom_metrics {
        parts.push("The custom metrics changed.".to_owned());
    }
    if !parts.is_empty() && old.policy.published_version != new.policy.published_version {
        parts.extend(new.policy.published_version.map(|it| format!("Published version {it}.")));
    }
    (!parts.is_empty()).then(|| parts.join(" "))
}

/// Differs for another policy or other guards, but not when a throttle expires.
pub fn fingerprint(policy: &Policy) -> u64 {
    let guards = xxhash_rust::xxh3::xxh3_64(guards_in_words(policy).as_bytes());
    policy.hash.at(UnixMicros::MAX - 1) ^ guards
}

/// What happened while no recorder ran. `last_fingerprint` is that of the policy before.
pub fn while_down(
    store: &HistoryFiles,
    policy: &Policy,
    last_fingerprint: Option<u64>,
    date: UnixMicros,
) -> Vec<RecordedChange> {
    let known = RecordedChange::all(store);
    let mut found: Vec<_> = expiries(policy, date).filter(|it| !known.contains(it)).collect();
    if last_fingerprint.is_some_and(|it| it != fingerprint(policy)) {
        let (budgets, guards) = (policy.budgets.len(), guards_in_words(policy));
        let detail =
            format!("The server started with another policy. Budgets: {budgets}. {guards}");
        found.push(RecordedChange::new(date, None, "policy", &detail));
    }
    found
}

fn guards_in_words(policy: &Policy) -> String {
    let modes = GuardName::VARIANTS
        .iter()
        .map(|&guard| format!("{guard}={}", policy.settings.protect.mode(guard).name()));
    format!("The guards are now {}.", modes.collect::<Vec<_>>().join(", "))
}

fn throttle_in_words(
    budget: &LiveBudget,
    rules: &[&str],
    throttles_json: &str,
    date: UnixMicros,
) -> String {
    let place = if budget.source.is_published() { " on every server" } else { "" };
    let lasts = budget.lapses_at.map_or("until it is lifted".to_owned(), |at| {
        let left = (at - date).saturating_mul(MICROSECOND).saturating_add(SECOND / 2);
        format!("for {}", describe(left / SECOND * SECOND))
    });
    let throttles: Value = serde_json::from_str(throttles_json).unwrap_or_default();
    let mut written = throttles["budgets"].as_array().into_iter().flatten();
    let limits = written.find(|it| it["name"] == budget.spec.name);
    let limits = limits.map(|it| format!(" Budget: {it}.")).unwrap_or_default();
    format!("Throttle {}{place}, {lasts}.{limits} Rules: {}.", quoted(budget), rules.join(", "))
}

fn quoted(budget: &LiveBudget) -> String {
    format!("\"{}\"", budget.spec.name)
}
