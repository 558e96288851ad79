//! A hash of what a policy means, however it is spelt and ordered.

use super::Setting;
use super::compile::CompiledBudget;
use super::config::{CustomMetric, Rule};
use super::rules::RuleId;
use crate::base::hash::stable_hash;
use crate::base::time::UnixMicros;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap};

/// Expired entries do not count. So a server whose throttle has expired has the same hash as a server
/// that never had that throttle.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PolicyHash {
    /// The sum of the hashes of the entries that end at each time.
    by_end: BTreeMap<UnixMicros, u64>,
}

impl PolicyHash {
    pub(super) fn new<'a>(
        budgets: &[CompiledBudget],
        rules: impl Iterator<Item = ((&'a Rule, Setting), &'a RuleId)>,
        metrics: &[CustomMetric],
    ) -> Self {
        let mut by_end = BTreeMap::new();
        let mut add = |end: Option<UnixMicros>, hash: u64| {
            let sum: &mut u64 = by_end.entry(end.unwrap_or(UnixMicros::MAX)).or_default();
            *sum = sum.wrapping_add(hash);
        };
        let mut lapses = HashMap::new();
        for budget in budgets {
            let mut spec = budget.spec.clone();
            (spec.description, spec.bare_fractions) = (None, Vec::new());
            spec.thresholds.sort_by(|one, other| one.metric.cmp(&other.metric));
            add(budget.lapses_at, stable_hash(&postcard::to_stdvec(&spec).ok()));
            lapses.extend(budget.lapses_at.map(|at| (&budget.spec.name, (at, budget.source))));
        }
        for ((rule, source), id) in rules {
            // An exemption from a throttle ends with it.
            let lapse = rule.budget.as_ref().and_then(|name| lapses.get(name));
            let lapse = lapse.filter(|lapse| lapse.1 == source).map(|lapse| lapse.0);
            let end = rule.expires_at.into_iter().chain(lapse).min();
            add(end, id.hash_with(rule.expires_at));
        }
        metrics.iter().for_each(|metric| add(None, stable_hash(metric)));
        Self { by_end }
    }

    pub fn at(&self, date: UnixMicros) -> u64 {
        let in_force = self.by_end.iter().filter(|&(&end, _)| date < end);
        in_force.fold(0, |sum, (_, &hash)| sum.wrapping_add(hash))
    }
}
