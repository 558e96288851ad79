//! Joins budgets, rules and metrics, and finds unknown budget and metric names.

use super::config::{self, Budget, CustomMetric, EachKey, Rule};
use super::names::BudgetNames;
use super::rules::{RuleId, RuleSet};
use super::sources::PolicyPart;
use super::{ListedRule, Metric, MetricLimit, Policy, PolicyHash, Setting, known_metrics};
use crate::base::time::UnixMicros;
use std::collections::HashMap;

pub(super) struct Compiled {
    pub budgets: Vec<CompiledBudget>,
    pub rules: RuleSet,
    pub listing: Vec<ListedRule>,
    pub custom_metrics: Vec<CustomMetric>,
    pub hash: PolicyHash,
    /// About the entries that are inert, with the setting that holds each.
    pub problems: Vec<(Setting, String)>,
}

pub(super) struct CompiledBudget {
    pub spec: Budget,
    pub source: Setting,
    pub each: Option<EachKey>,
    pub lapses_at: Option<UnixMicros>,
    pub thresholds: Vec<MetricLimit>,
    pub problem: Option<String>,
}

pub(super) fn compile(parts: impl IntoIterator<Item = (Setting, PolicyPart)>) -> Compiled {
    let (mut specs, mut rules, mut custom_metrics) = (Vec::new(), Vec::new(), Vec::new());
    let (mut budget_sources, mut rule_sources) = (Vec::new(), Vec::new());
    for (setting, part) in parts {
        budget_sources.extend(part.document.budgets.iter().map(|_| setting));
        rule_sources.extend((1..=part.document.rules.len()).map(|number| (setting, number)));
        specs.extend(part.document.budgets);
        // Taking the first list over, and not copying it, spares a large policy 30 MB.
        match rules.is_empty() {
            true => rules = part.document.rules,
            false => rules.extend(part.document.rules),
        }
        custom_metrics.extend(part.metrics);
    }
    let ids: Vec<_> = rules.iter().map(RuleId::of).collect();
    let (rule_set, inert_rules) = RuleSet::compile_with_ids(&rules, &ids, &specs);

    // Reversed, so that the first rule to give a budget a key wins, as in the rule set.
    let keys: HashMap<_, _> = (rules.iter().rev())
        .filter_map(|rule| rule.budget.as_ref().zip(rule.each.as_ref()))
        .collect();
    let lapses = throttle_lapses(&rules, &rule_sources);
    let metrics: Vec<_> = known_metrics(&custom_metrics).collect();
    let budgets: Vec<_> = (specs.into_iter().zip(budget_sources))
        .map(|(spec, source)| {
            let each = keys.get(&spec.name).copied().cloned();
            let (thresholds, problem) = resolve_thresholds(&spec, &metrics);
            let lapses_at = lapses.get(&*spec.name).copied().filter(|_| source.is_throttle());
            CompiledBudget { spec, source, each, lapses_at, thresholds, problem }
        })
        .collect();
    let sources = rule_sources.iter().map(|&(source, _)| source);
    let hash = PolicyHash::new(&budgets, rules.iter().zip(sources).zip(&ids), &custom_metrics);
    let mut problems = Vec::new();
    let mut flawed_budgets = HashMap::new();
    for budget in &budgets {
        if let Some(problem) = &budget.problem {
            let problem = format!("budget \"{}\": {problem}", budget.spec.name);
            flawed_budgets.insert(&budget.spec.name, problem.clone());
            problems.push((budget.source, problem));
        }
    }

    let mut listing: Vec<_> = (rules.into_iter().zip(&rule_sources).zip(ids))
        .map(|((rule, &(source, _)), id)| ListedRule {
            id,
            source,
            problem: (rule.budget.as_ref()).and_then(|name| flawed_budgets.get(name).cloned()),
            budget: rule.budget,
            json: rule.json,
            expires_at: rule.expires_at,
            inert: false,
        })
        .collect();
    for inert in inert_rules {
        let (source, number) = rule_sources[inert.index];
        problems.push((source, format!("rule {number}: {}", inert.problem)));
        listing[inert.index].inert = true;
        listing[inert.index].problem = Some(inert.problem);
    }
    Compiled { budgets, rules: rule_set, listing, custom_metrics, hash, problems }
}

/// For each budget that rules in `throttles` send statements to, when the last of them expires.
fn throttle_lapses<'a>(
    rules: &'a [Rule],
    sources: &[(Setting, usize)],
) -> HashMap<&'a str, UnixMicros> {
    let mut lapses = HashMap::new();
    for (rule, (source, _)) in rules.iter().zip(sources) {
        if let (true, Some(budget), false) = (source.is_throttle(), &rule.budget, rule.exempt) {
            let latest = lapses.entry(&**budget).or_insert(UnixMicros::MIN);
            *latest = rule.expires_at.unwrap_or(UnixMicros::MAX).max(*latest);
        }
    }
    lapses
}

/// The thresholds whose metric exists, and what is wrong with the others.
fn resolve_thresholds(
    spec: &Budget,
    metrics: &[(&str, Metric)],
) -> (Vec<MetricLimit>, Option<String>) {
    let (mut thresholds, mut problems) = (Vec::new(), Vec::new());
    for threshold in &spec.thresholds {
        let name = threshold.metric.clone();
        let found = metrics.iter().find(|(known, _)| *known == name);
        if let (Some((_, Metric::Builtin(metric))), true) = (found, threshold.is_for_custom_metric)
        {
            let wanted = match metric.unit() {
                config::Unit::Bytes => "a size such as \"1GB\"",
                _ => "a number, 0 or more",
            };
            problems.push(format!("the threshold on {name} is ignored: it must be {wanted}"));
        } else if let Some(&(_, metric)) = found {
            let limit = threshold.limit;
            thresholds.push(MetricLimit { name, metric, limit });
        } else if problems.len() < 4 {
            let nearest = config::nearest(&name, metrics.iter().map(|(known, _)| *known));
            let hint = nearest.map_or(String::new(), |near| format!(" (did you mean {near:?}?)"));
            problems.push(format!("unknown metric {name:?} is ignored{hint}"));
        }
    }
    (thresholds, (!problems.is_empty()).then(|| problems.join("; ")))
}

/// What would be wrong with these values of `budgets` and `rules`, beside the other settings in force.
/// `None` for the budgets stands for those in force.
pub fn validate(budgets: Option<&str>, rules: &str, in_force: &Policy) -> Vec<(Setting, String)> {
    let mut problems = Vec::new();
    let mut note = |setting: Setting, error: config::ConfigError| {
        problems.extend(error.problems.into_iter().map(|problem| (setting, problem)));
    };
    let parsed = config::parse_budgets(budgets.unwrap_or_default().as_bytes());
    let new_budgets = parsed.map_err(|error| note(Setting::Budgets, error));
    let parsed = config::parse_rules(rules.as_bytes());
    let new_rules = parsed.map_err(|error| note(Setting::Rules, error));
    // Without the budgets, every rule would seem to name a missing one.
    let Ok(new_budgets) = new_budgets else {
        return problems;
    };

    let taken = BudgetNames::in_force(in_force, Setting::Budgets);
    let repeats = new_budgets.iter().filter_map(|budget| taken.repeat_of(&budget.name));
    problems.extend(repeats.map(|problem| (Setting::Budgets, problem)));
    let (mut offered, mut kept) = (PolicyPart::default(), PolicyPart::default());
    kept.document.budgets = (in_force.budgets.iter())
        .filter(|live| budgets.is_none() || live.source != Setting::Budgets)
        .filter(|live| new_budgets.iter().all(|new| new.name != live.spec.name))
        .map(|live| Budget::named(&live.spec.name))
        .collect();
    kept.metrics.clone_from(&in_force.custom_metrics);
    kept.document.rules = new_rules.unwrap_or_default();
    offered.document.budgets = new_budgets;
    problems.extend(compile([(Setting::Budgets, offered), (Setting::Rules, kept)]).problems);
    problems
}
