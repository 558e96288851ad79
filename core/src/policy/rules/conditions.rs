//! Turns a rule's conditions into terms.

use super::terms::{Field, TermId, TermTable};
use crate::policy::config::{AnyOf, EachKey, Rule, TextPattern};
use crate::policy::tags::canonical_value;

/// Holds if the statement has any of these terms.
pub type Condition = Vec<TermId>;

/// All conditions but the address.
pub fn add_conditions(rule: &Rule, terms: &mut TermTable) -> Vec<Condition> {
    let mut conditions = Vec::new();
    for (key, values) in &rule.tags {
        let mut any_of = Vec::with_capacity(1);
        for text in values.iter() {
            let is_prefix = matches!(text, TextPattern::Prefix(_));
            any_of.push(terms.add_value(
                Field::Tag,
                key,
                &canonical_value(text.as_str()),
                is_prefix,
            ));
            if is_prefix {
                any_of.push(terms.add_value(Field::Tag, key, &continued(text.as_str()), true));
            }
        }
        conditions.push(any_of);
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

/// How a prefix is spelt in a longer value. A `+` or a space has another spelling at a value's end.
fn continued(prefix: &str) -> String {
    let mut continued = canonical_value(&format!("{prefix}x")).into_owned();
    continued.pop();
    continued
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
