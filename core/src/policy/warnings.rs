//! What is probably a mistake in a rule that works.

use super::config::{self, AnyOf, Budget, EachKey, Rule, TableName, TextPattern};
use super::tags::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use std::collections::HashMap;

/// Postgres cuts a name to this many bytes.
const MAX_NAME_LENGTH: usize = 63;
const MAX_WARNINGS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CatalogObject {
    Role,
    Database,
}

/// Whether the server has an object of this name.
pub type Exists<'a> = &'a dyn Fn(CatalogObject, &str) -> bool;

pub struct Warnings<'a> {
    budgets: HashMap<&'a str, &'a Budget>,
    exists: Exists<'a>,
}

impl<'a> Warnings<'a> {
    pub fn new(budgets: impl Iterator<Item = &'a Budget>, exists: Exists<'a>) -> Self {
        Self { budgets: budgets.map(|budget| (&*budget.name, budget)).collect(), exists }
    }

    /// Each begins with the key that it is about.
    pub fn about(&self, rule: &Rule) -> Vec<String> {
        let nulls = config::null_conditions(rule).into_iter();
        let mut warnings: Vec<_> = nulls
            .map(|key| format!("{key}: null is no condition, so the rule matches whatever it is"))
            .collect();
        for (key, values) in &rule.tags {
            warnings.extend(too_long("tags", key, MAX_KEY_BYTES));
            warnings.extend(about_comment_texts(&format!("tags: {key}"), values));
        }
        if let Some(EachKey::Tag(key)) = &rule.each {
            warnings.extend(too_long("each", key, MAX_KEY_BYTES));
        }
        for (key, values, object) in [
            ("username", &rule.username, Some(CatalogObject::Role)),
            ("role", &rule.role, Some(CatalogObject::Role)),
            ("member_of", &rule.member_of, Some(CatalogObject::Role)),
            ("database", &rule.database, Some(CatalogObject::Database)),
            ("application_name", &rule.application_name, None),
        ] {
            let values = values.iter().flat_map(AnyOf::iter);
            warnings.extend(
                values.filter_map(|value| self.about_name(key, value, object)).take(MAX_WARNINGS),
            );
        }
        warnings.extend(rule.comment.iter().flat_map(|it| about_comment_texts("comment", it)));
        warnings.extend(rule.table.iter().flat_map(AnyOf::iter).find_map(about_table));
        if let Some(budget) = rule.budget.as_deref().and_then(|name| self.budgets.get(name)) {
            warnings.extend(about_budget(rule, budget));
        }
        warnings.truncate(MAX_WARNINGS);
        warnings
    }

    fn about_name(
        &self,
        key: &str,
        value: &TextPattern,
        object: Option<CatalogObject>,
    ) -> Option<String> {
        let name = || config::quoted(value.as_str());
        if let Some(warning) = cut_by_postgres(key, value.as_str()) {
            return Some(warning);
        }
        if key == "application_name" && value.as_str().bytes().any(|it| !matches!(it, b' '..=b'~'))
        {
            return Some(format!(
                "{key}: {} never matches, since Postgres keeps only printable ASCII in that name; \
                 copy it from pg_stat_activity",
                name()
            ));
        }
        let TextPattern::Exact(text) = value else { return None };
        wildcard(key, value).or_else(|| {
            match object.filter(|&kind| !(self.exists)(kind, text))? {
                CatalogObject::Role => Some(format!("{key}: role {} does not exist", name())),
                CatalogObject::Database => {
                    Some(format!("{key}: database {} does not exist", name()))
                }
            }
        })
    }
}

fn about_budget(rule: &Rule, budget: &Budget) -> Vec<String> {
    let (name, mut warnings) = (&budget.name, Vec::new());
    let misses_logins = budget.max_connections.is_some() && needs_a_statement(rule);
    match limits_statements(budget) {
        false if misses_logins => warnings.push(format!(
            "budget: \"{name}\" limits only connections, and no login can match this rule"
        )),
        _ if rule.exempt => return warnings,
        false if budget.max_connections.is_none() => {
            warnings.push(format!("budget: \"{name}\" has no limit, so it only counts"));
        }
        true if misses_logins => warnings.push(format!(
            "budget: max_connections of \"{name}\" does not apply, since no login can match this rule"
        )),
        _ => {}
    }
    warnings.extend(budget.bare_fractions.iter().map(|(key, fraction)| {
        let meant = (fraction * 1e8).round() / 1e6;
        format!(
            "budget: {key} of \"{name}\" is {fraction} percent; \
             write {meant} for {meant}%, or \"{fraction}%\" if that is meant"
        )
    }));
    warnings
}

/// For the values of a tag, or of `comment`.
fn about_comment_texts(key: &str, values: &AnyOf<TextPattern>) -> impl Iterator<Item = String> {
    let about = move |it: &TextPattern| {
        too_long(key, it.as_str(), MAX_VALUE_BYTES).or_else(|| wildcard(key, it))
    };
    values.iter().filter_map(about).take(MAX_WARNINGS)
}

fn about_table(table: &TableName) -> Option<String> {
    let mut names = table.schema.as_deref().into_iter().chain([table.name.as_str()]);
    names.find_map(|name| cut_by_postgres("table", name)).or_else(|| {
        let TextPattern::Exact(name) = &table.name else { return None };
        let schema = table.schema.as_ref().map(|schema| format!("{schema}."));
        wildcard("table", &TextPattern::Exact(schema.unwrap_or_default() + name))
    })
}

fn too_long(key: &str, text: &str, limit: usize) -> Option<String> {
    (text.len() > limit).then(|| {
        let text = config::quoted(text);
        format!("{key}: {text} never matches, since it is longer than the limit of {limit} bytes")
    })
}

fn cut_by_postgres(key: &str, name: &str) -> Option<String> {
    (name.chars().count() > MAX_NAME_LENGTH).then(|| {
        let name = config::quoted(name);
        format!("{key}: {name} is longer than the {MAX_NAME_LENGTH} bytes that Postgres keeps")
    })
}

fn wildcard(key: &str, value: &TextPattern) -> Option<String> {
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
        bare_fractions: budget.bare_fractions.clone(),
        ..Budget::named(&budget.name)
    };
    *budget != unlimited
}
