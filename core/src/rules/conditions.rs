//! Turns a rule's conditions into terms.

use super::terms::{Field, TermId, Terms};
use crate::config::{AnyOf, EachKey, Rule, Text};
use crate::tags::canonical_value;

/// Holds if the statement has any of these terms.
pub type Condition = Vec<TermId>;

/// All conditions but the address.
pub fn add_conditions(rule: &Rule, terms: &mut Terms) -> Vec<Condition> {
    let mut conditions = Vec::new();
    for (key, values) in &rule.tags {
        let spellings = values.iter().flat_map(canonical_spellings);
        conditions.push(spellings.map(|text| terms.add_text(Field::Tag, key, &text)).collect());
    }
    for (field, texts) in [
        (Field::Username, &rule.username),
        (Field::Role, &rule.role),
        (Field::MemberOf, &rule.member_of),
        (Field::Database, &rule.database),
        (Field::ApplicationName, &rule.application_name),
        (Field::Command, &rule.command),
        (Field::Comment, &rule.comment),
    ] {
        if let Some(texts) = texts {
            conditions.push(texts.iter().map(|text| terms.add_text(field, "", text)).collect());
        }
    }
    if let Some(tables) = &rule.table {
        let ids = tables.iter().map(|table| {
            terms.add_text(Field::Table, table.schema.as_deref().unwrap_or_default(), &table.name)
        });
        conditions.push(ids.collect());
    }
    if let Some(query_ids) = &rule.query_id {
        conditions.push(query_ids.iter().map(|&id| terms.add_query_id(id)).collect());
    }
    conditions
}

/// A `+` or a space is spelt one way within a value and another at its end, and the end of a prefix
/// may be either place.
fn canonical_spellings(text: &Text) -> impl Iterator<Item = Text> {
    let whole = canonical_value(text.as_str()).into_owned();
    let Text::Prefix(prefix) = text else {
        return [Some(Text::Exact(whole)), None].into_iter().flatten();
    };
    let mut continued = canonical_value(&format!("{prefix}x")).into_owned();
    continued.pop();
    let other = (continued != whole).then_some(Text::Prefix(continued));
    [Some(Text::Prefix(whole)), other].into_iter().flatten()
}

/// A broad rule must not lock out an administrator.
pub fn binds_superusers(rule: &Rule) -> bool {
    let names = [&rule.username, &rule.role, &rule.application_name, &rule.comment];
    let tags = rule.tags.iter().map(|(_, values)| values);
    rule.exempt
        || matches!(rule.each, Some(EachKey::Tag(_)))
        || rule.query_id.is_some()
        || !names.into_iter().flatten().chain(tags).all(AnyOf::is_any)
}
