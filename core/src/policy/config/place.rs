//! Finds what a problem is about. Its cause begins with the keys that lead there, as in
//! `thresholds: commit_delay: "5" needs a unit`.

use super::error::{excerpt, quoted};
use super::json::Json;

/// The text of a key or a value within `json`.
pub(super) fn of_cause<'a>(mut json: Json<'a>, mut cause: &str) -> &'a str {
    'descend: loop {
        let members = json.members().unwrap_or_default();
        let keys: Vec<_> = json.entries().into_iter().flatten().take(members.len()).collect();
        // From the end, since it is the second of two equal keys that is at fault.
        for ((written_key, _), (key, value)) in keys.into_iter().zip(members).rev() {
            let said_of_key = |words: &str| after(cause, &format!("{words} {}", quoted(&key)));
            if said_of_key("unknown key").or(said_of_key("key")).is_some() {
                return written_key.source();
            }
            if let Some(rest) = after(cause, &format!("{}: ", excerpt(&key))) {
                (json, cause) = (value, rest);
                continue 'descend;
            }
        }
        return json.source();
    }
}

fn after<'a>(text: &'a str, start: &str) -> Option<&'a str> {
    let (head, rest) = text.split_at_checked(start.len())?;
    head.eq_ignore_ascii_case(start).then_some(rest)
}
