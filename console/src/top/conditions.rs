//! What a rule asks of a statement, in a form that compares equal however it was written.

use crate::server::{Row, scalar_text};
use serde_json::Value;
use std::collections::BTreeMap;
use std::fmt;

/// The keys of a rule that are not conditions.
const EFFECTS: [&str; 3] = ["budget", "expires_at", "description"];
pub const TAG_PREFIX: &str = "tags.";

/// A value for each key, where a tag's key is written as `each` writes it: `tags.job`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Conditions(pub BTreeMap<String, String>);

impl Conditions {
    pub fn of_rule(rule: &Value) -> Self {
        let mut pairs = BTreeMap::new();
        for (key, value) in rule.as_object().into_iter().flatten() {
            match value {
                Value::Object(tags) if key == "tags" => pairs.extend(
                    tags.iter()
                        .map(|(tag, value)| (format!("{TAG_PREFIX}{tag}"), scalar_text(value))),
                ),
                _ if value.is_null() || EFFECTS.contains(&key.as_str()) => {}
                _ => drop(pairs.insert(key.clone(), scalar_text(value))),
            }
        }
        Self(pairs)
    }

    /// Of the column `rule`, which `usage` and `rules` both have.
    pub fn of_row(row: &Row) -> Option<Self> {
        row.get("rule").map(Self::of_rule)
    }

    /// `facts` has every condition that a statement meets.
    pub fn are_met_by(&self, facts: &Self) -> bool {
        self.0.iter().all(|(key, value)| facts.0.get(key) == Some(value))
    }
}

impl fmt::Display for Conditions {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let pairs: Vec<_> = self.0.iter().map(|(key, value)| format!("{key}={value}")).collect();
        out.write_str(&pairs.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_stored_rule_equals_the_one_that_was_sent() {
        let stored = json!({"budget": "b", "expires_at": "x", "query_id": -9007199254740993_i64});
        let sent = json!({"query_id": "-9007199254740993"});
        assert_eq!(Conditions::of_rule(&stored), Conditions::of_rule(&sent));
    }

    #[test]
    fn a_tag_called_username_is_not_the_user() {
        let tag = Conditions::of_rule(&json!({"tags": {"username": "app"}}));
        assert!(!tag.are_met_by(&Conditions::of_rule(&json!({"username": "app"}))));
    }
}
