//! Tells the comments that have tags from prose and disabled SQL.
//!
//! Most begin with a pair. Others have JSON, or a tool's label in front of the pairs or the JSON.

use super::lexer::{is_alphanumeric, is_space, skip};
use super::pairs::{Pair, Pairs, is_filler};
use super::words;

const MAX_LABEL_WORDS: usize = 5;
/// In front of the first good pair.
const MAX_ODD_ITEMS: usize = 8;
/// How far past the start of a value SQL is looked for.
const MAX_CONDITION_BYTES: usize = 256;

pub enum Body<'a> {
    Pairs(&'a [u8]),
    Json(&'a [u8]),
}

#[derive(Clone, Copy, PartialEq)]
pub enum TagSource {
    Setting,
    BlockComment,
    LineComment,
}

impl TagSource {
    /// `inside` is the part of `sql` that follows a comment's `--` or `/*`.
    #[inline]
    pub fn of_comment(inside: &[u8], sql: &[u8]) -> Self {
        match sql[..inside.as_ptr().addr() - sql.as_ptr().addr()] {
            [.., b'-'] => Self::LineComment,
            _ => Self::BlockComment,
        }
    }
}

/// Whether a tag could as well be SQL that was commented out, as `-- password='x'` could. That takes
/// two of three signs: a line comment, single quotes, and a space before the `=`.
#[inline(always)]
pub fn may_be_sql(text: &[u8], pair: &Pair, source: TagSource) -> bool {
    let (in_line, is_quoted) = (source == TagSource::LineComment, pair.quote == Some(b'\''));
    let is_spaced = text.get(pair.key.end) != Some(&b'=');
    (if is_spaced { in_line || is_quoted } else { in_line && is_quoted })
        && pair.sign == b'='
        && source != TagSource::Setting
}

/// Whether the first pair of `text` is a comparison, as in `-- tenant = 7 AND`.
#[inline]
pub fn is_disabled_sql(text: &[u8], first: &Pair) -> bool {
    let after = first.value.end + usize::from(first.quote.is_some());
    let is_one_word_of_a_list = first.verbatim && text.get(after) == Some(&b',');
    first.sign == b'=' && !is_one_word_of_a_list && goes_on_as_sql(text, first, after)
}

#[inline(never)]
fn goes_on_as_sql(text: &[u8], first: &Pair, value_end: usize) -> bool {
    let is_spaced = text[first.key.end] != b'=';
    let is_literal = first.quote.is_some()
        || matches!(text.get(first.value.start), Some(b'0'..=b'9' | b'$' | b':' | b'?'));
    if !is_spaced && !is_literal {
        return false;
    }
    let mut position = match first.quote {
        Some(_) => value_end,
        None => skip(text, first.value.start, |byte| !is_space(byte)).min(value_end),
    };
    let last_start = skip(text, value_end, is_space).min(position + MAX_CONDITION_BYTES);
    loop {
        let start = skip(text, position, is_space);
        if start > last_start || start == text.len() {
            return false;
        }
        position = skip(text, start, |byte| !is_space(byte));
        let (word, rest) = (&text[start..position], text[position..].trim_ascii());
        if words::ends_condition(word) {
            let line = rest.iter().take_while(|byte| !matches!(byte, b',' | b'\n'));
            let compares = line.take(MAX_CONDITION_BYTES).any(|byte| b"=<>".contains(byte));
            return rest.is_empty() || compares || (is_literal && word[0].is_ascii_uppercase());
        }
    }
}

/// Whether a first pair could also be a label with something behind it, as in `dbt: {"a": 1}`.
#[inline]
pub fn may_be_label(text: &[u8], first: &Pair) -> bool {
    first.sign == b':'
        && (is_space(text[first.key.end + 1]) || text.get(first.value.start) == Some(&b'{'))
}

/// The part of a comment that has tags, other than pairs at its start.
pub fn later_body(text: &[u8]) -> Option<Body<'_>> {
    let text = text[skip(text, 0, is_filler)..].trim_ascii_end();
    match text.first()? {
        b'{' => Some(Body::Json(text)),
        // A planner hint.
        b'+' => None,
        _ => after_label(text).or_else(|| after_odd_items(text).map(Body::Pairs)),
    }
}

fn after_label(text: &[u8]) -> Option<Body<'_>> {
    let mut rest = text;
    for count in 1..=MAX_LABEL_WORDS {
        let length = skip(rest, 0, |byte| is_alphanumeric(byte) || b"-./@[]".contains(&byte));
        if length == 0 {
            return None;
        }
        rest = rest[length..].trim_ascii_start();
        let (mark, after) = rest.split_at(skip(rest, 0, |byte| b":,|-".contains(&byte)));
        let label = &text[..text.len() - rest.len()];
        let is_name = || !label.split(|&byte| is_space(byte)).any(words::is_sql_or_prose);
        rest = after.trim_ascii_start();
        if let Some(json) = json_in(rest) {
            let is_set_apart = count == 1 || !mark.is_empty() || !label[0].is_ascii_lowercase();
            return (is_set_apart && mark != b"," && is_name()).then_some(Body::Json(json));
        }
        if !mark.is_empty() {
            let has_pairs = match mark {
                _ if rest.len() == after.len() => false,
                b"::" => begins_with_pair(rest),
                // Prose has these marks too, so the rest must leave no doubt.
                _ => count == 1 && is_plain_list(rest),
            };
            return (has_pairs && is_name()).then_some(Body::Pairs(rest));
        }
    }
    None
}

/// Looker puts quotes around it.
fn json_in(text: &[u8]) -> Option<&[u8]> {
    let quoted = text.strip_prefix(b"'").and_then(|rest| rest.strip_suffix(b"'"));
    Some(quoted.unwrap_or(text)).filter(|json| json.starts_with(b"{"))
}

/// Programs write no space in a list, so `blazer,user_id:7` and `account:,job:Sync` are no prose.
fn after_odd_items(mut text: &[u8]) -> Option<&[u8]> {
    for _ in 0..MAX_ODD_ITEMS {
        let (item, rest) = text.split_at(skip(text, 0, |byte| byte != b',' && !is_space(byte)));
        text =
            rest.strip_prefix(b",").filter(|rest| rest.first().is_some_and(|&b| !is_filler(b)))?;
        let count = |wanted: u8| item.iter().filter(|&&byte| byte == wanted).count();
        if count(b'(') != count(b')') || item.starts_with(b"'") || count(b'?') > 0 {
            return None;
        }
        if begins_with_pair(text) {
            return Some(text);
        }
    }
    None
}

fn begins_with_pair(text: &[u8]) -> bool {
    matches!(Pairs::new(text).next(), Some(Ok(first)) if is_tight(text, &first))
}

/// Two or more pairs of one kind, whose values are quoted or of one word, and nothing else.
fn is_plain_list(text: &[u8]) -> bool {
    let (mut count, mut sign) = (0, None);
    let is_plain = Pairs::new(text).all(|pair| {
        count += 1;
        pair.is_ok_and(|pair| {
            is_tight(text, &pair)
                && *sign.get_or_insert(pair.sign) == pair.sign
                && (pair.quote.is_some() || !text[pair.value].iter().any(|&byte| is_space(byte)))
        })
    });
    is_plain && count >= 2
}

fn is_tight(text: &[u8], pair: &Pair) -> bool {
    text[pair.key.end] == pair.sign && !is_disabled_sql(text, pair)
}
