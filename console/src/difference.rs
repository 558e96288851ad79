//! How one policy differs from another, whatever their layout, comments and order.

use serde_json::{Map, Value};
use std::collections::{BTreeMap, BTreeSet};
use traffic_control_core::policy::config::{Budget, PolicyFile};

type Keys = Map<String, Value>;

/// Lines that start with `+` for what is added, `-` for what goes, and `~` for what changes.
pub fn between(old: &PolicyFile, new: &PolicyFile) -> Vec<String> {
    let mut lines = Vec::new();
    let (before, after) = (budgets(old), budgets(new));
    for name in before.keys().chain(after.keys()).collect::<BTreeSet<_>>() {
        match (before.get(name), after.get(name)) {
            (Some((old, old_keys)), Some((new, new_keys))) if old != new => {
                lines.push(format!("~ budget {name}"));
                lines.extend(changed_keys(old_keys, new_keys));
            }
            (Some((_, keys)), None) => lines.push(format!("- budget {name} {}", shown(keys))),
            (None, Some((_, keys))) => lines.push(format!("+ budget {name} {}", shown(keys))),
            _ => {}
        }
    }
    let (before, after) = (rules(old), rules(new));
    lines.extend(before.difference(&after).map(|rule| format!("- rule {rule}")));
    lines.extend(after.difference(&before).map(|rule| format!("+ rule {rule}")));
    lines
}

fn changed_keys<'a>(old: &'a Keys, new: &'a Keys) -> impl Iterator<Item = String> {
    let keys: BTreeSet<_> = old.keys().chain(new.keys()).collect();
    let value = |keys: &Keys, key| keys.get(key).map_or("(not set)".to_owned(), Value::to_string);
    let changed = keys.into_iter().filter(|&key| old.get(key) != new.get(key));
    changed.map(move |key| format!("    {key}: {} -> {}", value(old, key), value(new, key)))
}

/// What each means, and how it was written.
fn budgets(file: &PolicyFile) -> BTreeMap<&str, (&Budget, Keys)> {
    let written = entries(file, "budgets").into_iter().map(|mut keys| {
        keys.remove("name");
        keys
    });
    let both = file.budgets.iter().zip(written);
    both.map(|((_, budget), keys)| (budget.name.as_str(), (budget, keys))).collect()
}

fn rules(file: &PolicyFile) -> BTreeSet<String> {
    entries(file, "rules").iter().map(shown).collect()
}

fn entries(file: &PolicyFile, list: &str) -> Vec<Keys> {
    match keys_of(serde_json::from_str(&file.text).unwrap_or_default()).remove(list) {
        Some(Value::Array(entries)) => entries.into_iter().map(keys_of).collect(),
        Some(only @ Value::Object(_)) => vec![keys_of(only)],
        _ => Vec::new(),
    }
}

/// A key may be in any letter case, and a null stands for one that is left out.
fn keys_of(object: Value) -> Keys {
    let Value::Object(members) = object else { return Keys::new() };
    let given = members.into_iter().filter(|(_, value)| !value.is_null());
    given.map(|(key, value)| (key.trim().to_lowercase(), value)).collect()
}

fn shown(keys: &Keys) -> String {
    let members: Vec<_> = keys.iter().map(|(key, value)| format!("\"{key}\": {value}")).collect();
    format!("{{{}}}", members.join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(old: &str, new: &str) -> Vec<String> {
        let [old, new] = [old, new].map(|text| PolicyFile::read(text.as_bytes()));
        assert!(old.mistakes.is_empty() && new.mistakes.is_empty());
        between(&old, &new)
    }

    #[test]
    fn spelling_and_order_are_no_difference() {
        let old = r#"{"budgets": [{"name": "a", "max_wait": "1s"}, {"name": "b"}],
                      "rules": [{"budget": "a", "username": "u"}]}"#;
        let new = r#"{"Rules": {"USERNAME": "u", "budget": "a"}, // one rule
                      "budgets": [{"name": "b"}, {"max_wait": "1000 ms", "name": "a"},]}"#;
        assert_eq!(lines(old, new), [""; 0]);
    }

    #[test]
    fn each_change_is_named() {
        let old = r#"{"budgets": [{"name": "a", "server_share": 5, "mode": "enforce"}, {"name": "b"}],
                      "rules": [{"budget": "a"}, {"budget": "b"}]}"#;
        let new = r#"{"budgets": [{"name": "a", "server_share": 9}, {"name": "c", "mode": "off"}],
                      "rules": [{"budget": "a"}, {"budget": "c", "role": "r"}]}"#;
        let expected = [
            "~ budget a",
            r#"    mode: "enforce" -> (not set)"#,
            "    server_share: 5 -> 9",
            "- budget b {}",
            r#"+ budget c {"mode": "off"}"#,
            r#"- rule {"budget": "b"}"#,
            r#"+ rule {"budget": "c", "role": "r"}"#,
        ];
        assert_eq!(lines(old, new), expected);
    }
}
