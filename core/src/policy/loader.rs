//! Carries a policy from one reload to the next: the last good values, and each budget's identity.

use super::compile::{CompiledBudget, compile};
use super::sources::LastGood;
use super::{BUDGET_SLOTS, BudgetId, ListedRule, LiveBudget, Offer, Policy, Setting, Settings};
use crate::shared::bucket::Drain;
use crate::time::{Nanos, SECOND};
use std::collections::HashMap;

/// The size of a bucket without `burst_limit`, in time to drain.
const DEFAULT_BURST: Nanos = 5 * SECOND;
/// So that a file of 100,000 inert rules does not fill the log.
const LOGGED_PROBLEMS: usize = 20;

pub struct Reloaded {
    pub policy: Policy,
    pub listing: Vec<ListedRule>,
    /// Values that were rejected, each with its cause.
    pub errors: Vec<String>,
    /// Entries that were accepted but do nothing.
    pub problems: Vec<String>,
}

/// What the server has to say about the configuration, for `status` to show.
#[derive(Default)]
pub struct Remarks {
    pub errors: Vec<String>,
    pub warning: Option<String>,
}

#[derive(Default)]
pub struct Loader {
    last_good: LastGood,
    last_serial: u64,
    /// Slots are given out in turn, so that a removed budget's is not reused at once.
    next_slot: usize,
}

impl Loader {
    /// The last good contents of `policy_file`, which the caller may keep elsewhere between reloads.
    pub fn last_good_file(&mut self) -> &mut Vec<u8> {
        self.last_good.file()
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
        if self.last_good.equals(&offer)
            && (&settings, &remarks.warning) == (&old.settings, &old.config_warning)
            && old.config_error.is_none()
            && remarks.errors.is_empty()
        {
            return None;
        }
        let accepted = self.last_good.accept(offer);
        let compiled = compile(Setting::ALL.into_iter().zip(accepted.parts));
        let budgets = self.enliven(compiled.budgets, old, settings.cpus, now);
        let mut positions = vec![0; budgets.iter().map(|b| b.id.slot() + 1).max().unwrap_or(0)];
        for (position, budget) in budgets.iter().enumerate() {
            positions[budget.id.slot()] = position as u16;
        }
        let errors = [accepted.errors, remarks.errors].concat();
        let policy = Policy {
            settings,
            budgets,
            positions,
            rules: compiled.rules.following(&old.rules),
            custom_metrics: compiled.custom_metrics,
            hash: compiled.hash,
            config_error: (!errors.is_empty()).then(|| errors.join("; ")),
            config_warning: remarks.warning,
        };
        Some(Reloaded {
            policy,
            listing: compiled.listing,
            errors,
            problems: summarize(&compiled.problems),
        })
    }

    /// Gives each budget an identity and a drain: those it had, if its name stays.
    fn enliven(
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
        let enliven_one = |budget: CompiledBudget| {
            let rate = budget.spec.server_share.map(|share| share / 100.0 * cpus);
            let (id, drain) = match (by_name.get(budget.spec.name.as_str()), rate) {
                (Some(kept), Some(rate)) => (kept.id, kept.drain.with_rate(rate, now)),
                (Some(kept), None) => (kept.id, kept.drain),
                (None, _) => (self.new_id(&mut taken)?, Drain::new(rate.unwrap_or(0.0), now)),
            };
            let default_burst = rate.map(|rate| (rate * DEFAULT_BURST as f64) as Nanos);
            Some(LiveBudget {
                id,
                drain,
                burst: budget.spec.burst_limit.or(default_burst),
                spec: budget.spec,
                source: budget.source,
                each: budget.each,
                lapses_at: budget.lapses_at,
                thresholds: budget.thresholds,
                problem: budget.problem,
            })
        };
        // There is a slot for each, since `accept` bounds their number.
        budgets.into_iter().map_while(enliven_one).collect()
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
