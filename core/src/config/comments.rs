//! What a policy file may have beyond JSON: comments and trailing commas.

use super::error::{Mistake, Position};
use super::json::StringTracker;

/// `text` with a space for each character of its comments and trailing commas, so that all else
/// keeps its line and column.
pub(super) fn blank_out(text: &str) -> Result<String, Mistake> {
    let mut json = String::with_capacity(text.len());
    let mut strings = StringTracker::default();
    // Where the last comma is, while it follows a value and nothing follows it.
    let mut last_comma = None;
    let mut is_after_value = false;
    let mut rest = text;
    while let Some(c) = rest.chars().next() {
        let is_in_string = strings.is_in_string(c);
        if !is_in_string && starts_comment(rest) {
            let length = comment_length(rest).ok_or_else(|| {
                let at = Position::after(&json);
                Mistake { at, cause: format!("invalid JSON at {at}: this comment is never closed") }
            })?;
            let comment;
            (comment, rest) = rest.split_at(length);
            json.extend(comment.chars().map(|c| if c == '\n' { c } else { ' ' }));
            continue;
        }
        if !c.is_ascii_whitespace() {
            if let (Some(at), ']' | '}') = (last_comma.take(), c) {
                json.replace_range(at..=at, " ");
            }
            if c == ',' && is_after_value && !is_in_string {
                last_comma = Some(json.len());
            }
            is_after_value = !matches!(c, '[' | '{' | ',' | ':');
        }
        json.push(c);
        rest = &rest[c.len_utf8()..];
    }
    Ok(json)
}

fn starts_comment(text: &str) -> bool {
    matches!(text.as_bytes(), [b'#', ..] | [b'/', b'/' | b'*', ..])
}

fn comment_length(text: &str) -> Option<usize> {
    match text.strip_prefix("/*") {
        Some(inside) => inside.find("*/").map(|length| length + "/**/".len()),
        None => Some(text.find(['\n', '\r']).unwrap_or(text.len())),
    }
}
