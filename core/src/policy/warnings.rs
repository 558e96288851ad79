//! What is probably a mistake in a rule that works.

use crate::config::{self, AnyOf, Budget, EachKey, Rule, Text};
use std::collections::HashSet;

/// Postgres cuts a name to this many bytes.
const MAX_NAME_LENGTH: usize = 63;
const MAX_WARNINGS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Object {
    Role,
    Database,
}

/// Whether the server has an object of this name.
pub type Exists<'a> = &'a dyn Fn(Object, &str) -> bool;

pub struct Warnings<'a> {
    budgets_without_limit: HashSet<&'a str>,
    budgets_for_logins: HashSet<&'a str>,
    exists: Exists<'a>,
}

impl<'a> Warnings<'a> {
    pub fn new(budgets: impl Iterator<Item = &'a Budget>, exists: Exists<'a>) -> Self {
        let (mut budgets_without_limit, mut budgets_for_logins) = (HashSet::new(), HashSet::new());
        for budget in budgets.filter(|budget| !limits_statements(budget)) {
            match budget.max_connections {
                None => budgets_without_limit.insert(&*budget.name),
                Some(_) => budgets_for_logins.insert(&*budget.name),
            };
        }
        Self { budgets_without_limit, budgets_for_logins, exists }
    }

    /// Each begins with the key that it is about.
    pub fn about(&self, rule: &Rule) -> Vec<String> {
        let nulls = config::null_conditions(rule).into_iter();
        let mut warnings: Vec<_> = nulls
            .map(|key| format!("{key}: null is no condition, so the rule matches whatever it is"))
            .collect();
        for (key, values) in &rule.tags {
            warnings
                .extend(values.iter().filter_map(|value| wildcard(&format!("tags: {key}"), value)));
        }
        for (key, values, object) in [
            ("username", &rule.username, Some(Object::Role)),
            ("role", &rule.role, Some(Object::Role)),
            ("member_of", &rule.member_of, Some(Object::Role)),
            ("database", &rule.database, Some(Object::Database)),
            ("application_name", &rule.application_name, None),
        ] {
            let values = values.iter().flat_map(AnyOf::iter);
            warnings.extend(
                values.filter_map(|value| self.about_name(key, value, object)).take(MAX_WARNINGS),
            );
        }
        let comments = rule.comment.iter().flat_map(AnyOf::iter);
        warnings.extend(comments.filter_map(|comment| wildcard("comment", comment)));
        warnings.extend(rule.table.iter().flat_map(AnyOf::iter).find_map(|table| {
            let Text::Exact(name) = &table.name else { return None };
            let schema = table.schema.as_ref().map(|schema| format!("{schema}."));
            wildcard("table", &Text::Exact(schema.unwrap_or_default() + name))
        }));
        if let Some(name) = rule.budget.as_deref()
            && !rule.exempt
            && self.budgets_without_limit.contains(name)
        {
            warnings.push(format!("budget: \"{name}\" has no limit, so it only counts"));
        }
        if let Some(name) = rule.budget.as_deref()
            && self.budgets_for_logins.contains(name)
            && needs_a_statement(rule)
        {
            warnings.push(format!(
                "budget: \"{name}\" limits only connections, and no login can match this rule"
            ));
        }
        warnings.truncate(MAX_WARNINGS);
        warnings
    }

    fn about_name(&self, key: &str, value: &Text, object: Option<Object>) -> Option<String> {
        let name = config::quoted(value.as_str());
        if value.as_str().chars().count() > MAX_NAME_LENGTH {
            return Some(format!(
                "{key}: {name} is longer than the {MAX_NAME_LENGTH} bytes that Postgres keeps"
            ));
        }
        let Text::Exact(text) = value else { return None };
        wildcard(key, value).or_else(|| {
            match object.filter(|&kind| !(self.exists)(kind, text))? {
                Object::Role => Some(format!("{key}: role {name} does not exist")),
                Object::Database => Some(format!("{key}: database {name} does not exist")),
            }
        })
    }
}

fn wildcard(key: &str, value: &Text) -> Option<String> {
    let text = value.as_str();
    let sign = text.chars().next_back().filter(|last| matches!(last, '*' | '%'))?;
    let (text, stem) = (config::quoted(text), config::quoted(text.trim_end_matches(['*', '%'])));
    Some(format!("{key}: the {sign} in {text} is no wildcard; write {{\"prefix\": {stem}}}"))
}

fn needs_a_statement(rule: &Rule) -> bool {
    !rule.tags.is_empty()
        || rule.query_id.is_some()
        || rule.command.is_some()
        || rule.table.is_some()
        || rule.comment.is_some()
        || matches!(rule.each, Some(EachKey::Tag(_) | EachKey::QueryId | EachKey::Command))
}

/// Whether it sets anything but `max_connections` and the keys that only say how limits are applied.
fn limits_statements(budget: &Budget) -> bool {
    let unlimited = Budget {
        mode: budget.mode,
        measure: budget.measure,
        warning_threshold: budget.warning_threshold,
        max_wait: budget.max_wait,
        max_waiting: budget.max_waiting,
        refusal_delay: budget.refusal_delay,
        on_stale: budget.on_stale,
        max_connections: budget.max_connections,
        overrun: budget.overrun,
        description: budget.description.clone(),
        ..Budget::named(&budget.name)
    };
    *budget != unlimited
}
