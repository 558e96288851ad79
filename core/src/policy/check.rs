//! Checks a whole policy file before it is put in force, and says where each mistake is.

use super::compile::compile;
use super::config::{self, Budget, FilePosition, MAX_PROBLEMS, PolicyFile};
use super::names::BudgetNames;
use super::sources::PolicyPart;
use super::warnings::Exists;
use super::{ListedRule, Policy, Setting, Warnings};
use std::collections::HashSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// The file would be rejected, or an entry ignored.
    Error,
    /// It would work, but is probably not what was meant.
    Warning,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PolicyFinding {
    pub severity: Severity,
    /// `PolicyFile`, unless the file would break an entry of another setting.
    pub setting: Setting,
    /// `None` in another setting.
    pub at: Option<FilePosition>,
    pub message: String,
}

/// What is wrong with a file on its own, in the order of its lines.
pub fn check_policy_file(contents: &[u8]) -> Vec<PolicyFinding> {
    // Custom metrics are in a setting, which only a server knows.
    check(contents, &Policy::default(), &[], &|_, _| true, Severity::Warning)
}

/// What would be wrong if this replaced `policy_file`, beside the other settings in force.
pub fn validate_policy(
    contents: &[u8],
    in_force: &Policy,
    rules: &[ListedRule],
    exists: Exists,
) -> Vec<PolicyFinding> {
    check(contents, in_force, rules, exists, Severity::Error)
}

fn check(
    contents: &[u8],
    in_force: &Policy,
    rules_in_force: &[ListedRule],
    exists: Exists,
    unknown_metric: Severity,
) -> Vec<PolicyFinding> {
    let mut file = PolicyFile::read(contents);
    let mut findings: Vec<_> = (std::mem::take(&mut file.mistakes).into_iter())
        .map(|mistake| in_file(Severity::Error, mistake.at, mistake.cause))
        .collect();
    let is_whole = findings.is_empty();
    let taken = BudgetNames::in_force(in_force, Setting::PolicyFile);
    let compiled = compile(sources().map(|setting| match setting {
        Setting::PolicyFile => (setting, offered(&file)),
        _ => (setting, kept(setting, in_force, rules_in_force, &file)),
    }));

    let mut note = |severity, entry, key: &str, message| {
        if findings.len() < MAX_PROBLEMS {
            findings.push(in_file(severity, file.position_of(entry, key), message));
        }
    };
    let budgets = compiled.budgets.iter().filter(|budget| budget.source == Setting::PolicyFile);
    for (&(entry, _), budget) in file.budgets.iter().zip(budgets) {
        let name = &budget.spec.name;
        if let Some(message) = taken.repeat_of(name) {
            note(Severity::Error, entry, "name: ", message);
        }
        if let Some(problem) = &budget.problem {
            note(unknown_metric, entry, "thresholds: ", format!("budget \"{name}\": {problem}"));
        }
    }
    let (rules, other_rules): (Vec<_>, Vec<_>) =
        compiled.listing.iter().partition(|rule| rule.source == Setting::PolicyFile);
    for (&(entry, _), rule) in file.rules.iter().zip(&rules) {
        if let (true, Some(problem)) = (rule.inert, &rule.problem) {
            note(Severity::Error, entry, "budget: ", format!("rule {}: {problem}", entry.number));
        }
    }
    // Warnings come last, so that `MAX_PROBLEMS` never cuts an error for a warning.
    let warnings = Warnings::new(file.budgets.iter().map(|(_, budget)| budget), exists);
    for (entry, rule) in &file.rules {
        for warning in warnings.about(rule) {
            note(Severity::Warning, *entry, &warning, format!("rule {}: {warning}", entry.number));
        }
    }
    findings.sort_by_key(|finding| finding.at);
    if is_whole {
        findings.extend(newly_inert(rules_in_force, &other_rules).take(MAX_PROBLEMS));
    }
    findings
}

/// The sources of a policy, in the order in which a reload joins them.
fn sources() -> impl Iterator<Item = Setting> {
    Setting::ALL.into_iter().chain([Setting::Published, Setting::PublishedThrottles])
}

fn in_file(severity: Severity, at: FilePosition, message: String) -> PolicyFinding {
    PolicyFinding { severity, setting: Setting::PolicyFile, at: Some(at), message }
}

fn offered(file: &PolicyFile) -> PolicyPart {
    let mut part = PolicyPart::default();
    let budgets = file.budgets.iter().map(|(_, budget)| budget.clone());
    // So that the rules of a budget with a mistake do not seem to name a missing one.
    let stand_ins = file.unread_budget_names.iter().map(|name| Budget::named(name));
    part.document.budgets = budgets.chain(stand_ins).collect();
    part.document.rules = file.rules.iter().map(|(_, rule)| rule.clone()).collect();
    part
}

fn kept(
    setting: Setting,
    in_force: &Policy,
    rules: &[ListedRule],
    file: &PolicyFile,
) -> PolicyPart {
    let mut part = PolicyPart::default();
    // A server's own budget hides a published one.
    let own: HashSet<_> = file.budgets.iter().map(|(_, budget)| &budget.name).collect();
    let budgets = (in_force.budgets.iter())
        .filter(|budget| budget.source == setting)
        .filter(|budget| !setting.is_published() || !own.contains(&budget.spec.name));
    part.document.budgets = budgets.map(|budget| budget.spec.clone()).collect();
    part.document.rules = (rules.iter().filter(|rule| rule.source == setting))
        .map(|rule| config::parse_rule(&rule.json).unwrap_or_default())
        .collect();
    if setting == Setting::CustomMetrics {
        part.metrics.clone_from(&in_force.custom_metrics);
    }
    part
}

/// The rules of other settings that work now, and would not beside the new file.
fn newly_inert(
    before: &[ListedRule],
    after: &[&ListedRule],
) -> impl Iterator<Item = PolicyFinding> {
    sources().flat_map(move |setting| {
        let before = before.iter().filter(move |rule| rule.source == setting);
        let after = after.iter().filter(move |rule| rule.source == setting);
        (before.zip(after).zip(1..)).filter_map(move |((before, after), number)| {
            let problem = after.problem.as_ref().filter(|_| after.inert && !before.inert)?;
            let message = format!("rule {number}: {problem}");
            Some(PolicyFinding { severity: Severity::Error, setting, at: None, message })
        })
    })
}
