//! Carries a policy from one change to the next: the last good values, and each budget's identity.

use super::compile::{CompiledBudget, compile};
use super::config::Mode;
use super::names::BudgetNames;
use super::sources::{LastGood, PolicyPart};
use super::{
    BUDGET_SLOTS, GuardName, ListedRule, LiveBudget, Offer, Policy, Published, Setting, Settings,
};
use crate::base::drain::Drain;
use crate::base::ids::BudgetId;
use crate::base::time::{Nanos, SECOND};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;

/// The size of a bucket without `burst_limit`, in time to drain.
const DEFAULT_BURST: Nanos = 5 * SECOND;
/// Only this many are logged, so that 100,000 inert rules do not fill the log.
const LOGGED_PROBLEMS: usize = 20;
const DISABLED: &str = "every statement is admitted while the data directory has the file \
    traffic_control.disabled (undo with traffic_control.enable())";

pub struct Reloaded {
    pub policy: Policy,
    pub listing: Vec<ListedRule>,
    /// Values that were rejected, each with its cause.
    pub errors: Vec<String>,
    /// Entries that were accepted but do nothing.
    pub problems: Vec<String>,
}

/// What the server has to say about the configuration, for `status` to show.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Remarks {
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
}

/// A change of policy that needs no reload.
#[derive(Clone)]
pub enum Change {
    Throttles(String),
    Published(Published),
    Disabled(bool),
}

#[derive(Default, Serialize, Deserialize)]
pub struct Loader {
    last_good: LastGood,
    /// `settings` and `remarks` are those of the last reload.
    settings: Settings,
    remarks: Remarks,
    published: Published,
    is_disabled: bool,
    /// The last policy was made with the present `published` and `is_disabled`.
    is_up_to_date: bool,
    last_serial: u64,
    /// Slots are given out in turn, so that a removed budget's is not reused at once.
    next_slot: usize,
}

impl Loader {
    /// Sets the published policy that the first reload will use.
    pub fn start_with(&mut self, published: Published) {
        self.published = published;
    }

    /// Takes effect in the next reload.
    pub fn set_disabled(&mut self, is_disabled: bool) {
        self.is_up_to_date &= self.is_disabled == is_disabled;
        self.is_disabled = is_disabled;
    }

    pub fn into_published(self) -> Published {
        self.published
    }

    /// `None` if nothing has changed since `old`.
    pub fn change(&mut self, old: &Policy, change: Change, now: Nanos) -> Option<Reloaded> {
        let mut offer = self.last_good.same_again();
        match change {
            Change::Throttles(value) => offer[Setting::Throttles as usize] = Ok(value.into_bytes()),
            Change::Published(published) => {
                (self.published, self.is_up_to_date) = (published, false)
            }
            Change::Disabled(is_disabled) => self.set_disabled(is_disabled),
        }
        self.reload(old, offer, self.settings.clone(), self.remarks.clone(), now)
    }

    /// `None` if nothing has changed since `old`.
    pub fn reload(
        &mut self,
        old: &Policy,
        offer: Offer,
        settings: Settings,
        remarks: Remarks,
        now: Nanos,
    ) -> Option<Reloaded> {
        if self.is_up_to_date
            && self.last_good.equals(&offer)
            && (&settings, &remarks) == (&self.settings, &self.remarks)
            && old.config_error.is_none()
        {
            return None;
        }
        (self.settings, self.remarks, self.is_up_to_date) =
            (settings.clone(), remarks.clone(), true);
        let accepted = self.last_good.accept(offer);
        let mut remarks = Remarks { errors: [accepted.errors, remarks.errors].concat(), ..remarks };
        if self.is_disabled {
            remarks.warnings.push(DISABLED.to_owned());
        }
        let mut parts: Vec<_> = Setting::ALL.into_iter().zip(accepted.parts).collect();
        let has_published = add_published(&mut parts, &self.published, &mut remarks);
        let compiled = compile(parts);
        let budgets = self.make_live(compiled.budgets, old, settings.cpus, now);
        let mut positions = vec![0; budgets.iter().map(|b| b.id.slot() + 1).max().unwrap_or(0)];
        for (position, budget) in budgets.iter().enumerate() {
            positions[budget.id.slot()] = position as u16;
        }
        let joined = |lines: &[String]| (!lines.is_empty()).then(|| lines.join("; "));
        let has_turns = settings.protect.mode(GuardName::Cpu) != Mode::Off
            || budgets.iter().any(|it| it.spec.implied_priority().is_some());
        let policy = Policy {
            has_turns,
            settings: Settings { enabled: settings.enabled && !self.is_disabled, ..settings },
            budgets,
            positions,
            rules: compiled.rules.following(&old.rules),
            custom_metrics: compiled.custom_metrics,
            hash: compiled.hash,
            config_error: joined(&remarks.errors),
            config_warning: joined(&remarks.warnings),
            published_version: self.published.version,
            has_published,
        };
        Some(Reloaded {
            policy,
            listing: compiled.listing,
            errors: remarks.errors,
            problems: summarize(&compiled.problems),
        })
    }

    /// Gives each budget an id and a drain. A budget whose name was in `old` keeps both.
    fn make_live(
        &mut self,
        budgets: Vec<CompiledBudget>,
        old: &Policy,
        cpus: f64,
        now: Nanos,
    ) -> Vec<LiveBudget> {
        let by_name: HashMap<&str, &LiveBudget> =
            (old.budgets.iter().map(|budget| (budget.spec.name.as_str(), budget))).collect();
        let mut taken = vec![false; BUDGET_SLOTS];
        for kept in (budgets.iter()).filter_map(|budget| by_name.get(budget.spec.name.as_str())) {
            taken[kept.id.slot()] = true;
        }
        let make_one = |budget: CompiledBudget| {
            let rate = budget.spec.server_share.map(|share| share / 100.0 * cpus);
            let (id, drain) = match (by_name.get(budget.spec.name.as_str()), rate) {
                (Some(kept), Some(rate)) => (kept.id, kept.drain.with_rate(rate, now)),
                (Some(kept), None) => (kept.id, kept.drain),
                (None, _) => (self.new_id(&mut taken)?, Drain::new(rate.unwrap_or(0.0), now)),
            };
            let kept = by_name.get(budget.spec.name.as_str());
            let mut rate_drains = kept.map_or([Drain::new(0.0, now); 2], |kept| kept.rate_drains);
            for (drain, limit) in rate_drains.iter_mut().zip(budget.spec.rates()) {
                *drain = limit.map_or(*drain, |it| drain.with_rate(it as f64 / SECOND as f64, now));
            }
            let default_burst = rate.map(|rate| (rate * DEFAULT_BURST as f64) as Nanos);
            Some(LiveBudget {
                id,
                drain,
                rate_drains,
                burst: budget.spec.burst_limit.or(default_burst),
                spec: budget.spec,
                source: budget.source,
                each: budget.each,
                lapses_at: budget.lapses_at,
                thresholds: budget.thresholds,
                problem: budget.problem,
            })
        };
        // There is a slot for each, since `accept` and `add_published` bound their number.
        budgets.into_iter().map_while(make_one).collect()
    }

    fn new_id(&mut self, taken: &mut [bool]) -> Option<BudgetId> {
        let in_turn = (self.next_slot..BUDGET_SLOTS).chain(0..self.next_slot);
        let slot = in_turn.into_iter().find(|&slot| !taken[slot])?;
        taken[slot] = true;
        self.next_slot = slot + 1;
        self.last_serial += 1;
        Some(BudgetId::new(self.last_serial, slot))
    }
}

/// Returns whether anything is published. A server's own budget hides a published one of its name,
/// whose rules then lead to it. So one server can have other limits than the rest.
fn add_published(
    parts: &mut Vec<(Setting, PolicyPart)>,
    published: &Published,
    remarks: &mut Remarks,
) -> bool {
    let mut has_published = false;
    for (source, part) in published.parts() {
        let mut part = part.unwrap_or_else(|cause| {
            remarks.errors.push(format!("this server's copy of what is published: {cause}"));
            PolicyPart::default()
        });
        let budgets = &mut part.document.budgets;
        has_published |= !budgets.is_empty() || !part.document.rules.is_empty();
        let taken = BudgetNames::of(parts.iter().map(|(setting, part)| (*setting, part)));
        let hidden: Vec<_> = budgets.extract_if(.., |it| taken.has(&it.name)).collect();
        remarks.warnings.extend(hidden.iter().take(LOGGED_PROBLEMS).map(|budget| {
            format!("this server's own budget \"{}\" hides the published one", budget.name)
        }));
        let room = BUDGET_SLOTS.saturating_sub(taken.count());
        if let left_out @ 1.. = budgets.len().saturating_sub(room) {
            budgets.truncate(room);
            remarks.errors.push(format!(
                "the last {left_out} published budgets are left out: there are too many"
            ));
        }
        parts.push((source, part));
    }
    has_published
}

fn summarize(problems: &[(Setting, String)]) -> Vec<String> {
    let first = problems.iter().take(LOGGED_PROBLEMS);
    let mut lines: Vec<String> = first
        .map(|(setting, problem)| format!("traffic_control.{}: {problem}", setting.name()))
        .collect();
    if let more @ 1.. = problems.len().saturating_sub(LOGGED_PROBLEMS) {
        lines.push(format!("{more} more problems are in the rules and budgets views"));
    }
    lines
}
