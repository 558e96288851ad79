//! What a policy file may have beyond JSON: comments and trailing commas.

use super::error::{FilePosition, Mistake};
use super::json::string_length;

/// `text` with a space for each character of its comments and trailing commas, so that all else
/// keeps its line and column.
pub(super) fn blank_out(text: &str) -> Result<String, Mistake> {
    let bytes = text.as_bytes();
    let mut json = String::with_capacity(text.len());
    // `json` has the text up to `copied`, and the scan is at `at`.
    let (mut copied, mut at) = (0, 0);
    // The place in `json` of the last comma, while it follows a value and nothing follows it.
    let mut last_comma = None;
    let mut is_after_value = false;
    while let Some(&byte) = bytes.get(at) {
        if starts_comment(&bytes[at..]) {
            json.push_str(&text[copied..at]);
            let length = comment_length(&text[at..]).ok_or_else(|| {
                let at = FilePosition::after(&json);
                Mistake { at, cause: format!("invalid JSON at {at}: this comment is never closed") }
            })?;
            json.extend(text[at..][..length].chars().map(|c| if c == '\n' { c } else { ' ' }));
            (copied, at) = (at + length, at + length);
            continue;
        }
        if !byte.is_ascii_whitespace() {
            if let (Some(comma), b']' | b'}') = (last_comma.take(), byte) {
                json.push_str(&text[std::mem::replace(&mut copied, at)..at]);
                json.replace_range(comma..=comma, " ");
            }
            last_comma = (byte == b',' && is_after_value).then(|| json.len() + at - copied);
            is_after_value = !matches!(byte, b'[' | b'{' | b',' | b':');
        }
        at += if byte == b'"' { string_length(&bytes[at..]) } else { 1 };
    }
    Ok(json + &text[copied..])
}

fn starts_comment(text: &[u8]) -> bool {
    matches!(text, [b'#', ..] | [b'/', b'/' | b'*', ..])
}

fn comment_length(text: &str) -> Option<usize> {
    match text.strip_prefix("/*") {
        Some(inside) => inside.find("*/").map(|length| length + "/**/".len()),
        None => Some(text.find(['\n', '\r']).unwrap_or(text.len())),
    }
}
