//! From a pair as it was written to its key and value as text.

use super::MAX_VALUE_BYTES;
use super::pairs::{Pair, is_escape};
use crate::base::charset::Charset;
use std::borrow::Cow;

/// One spelling for all values that differ only in `+` and space: a space within the value, and `+`
/// at its ends, so that `nightly export` and `C++` both read well.
pub fn canonical_value(value: &str) -> Cow<'_, str> {
    if is_canonical(value) {
        return Cow::Borrowed(value);
    }
    let mut canonical = String::with_capacity(value.len());
    push_canonical(value, &mut canonical);
    Cow::Owned(canonical)
}

fn is_canonical(value: &str) -> bool {
    let inner = value.trim_matches('+');
    !(inner.starts_with(' ') || inner.ends_with(' ') || inner.bytes().any(|byte| byte == b'+'))
}

fn push_canonical(value: &str, out: &mut String) {
    let start = value.len() - value.trim_start_matches(['+', ' ']).len();
    let end = value.trim_end_matches(['+', ' ']).len();
    out.extend(value.char_indices().map(|(at, character)| match character {
        '+' | ' ' if (start..end).contains(&at) => ' ',
        ' ' => '+',
        _ => character,
    }));
}

/// The buffers for unescaping. Their size is bounded by that of a value.
#[derive(Clone, Default)]
pub struct Unescaper {
    bytes: Vec<u8>,
    key: String,
    value: String,
    canonical: String,
}

impl Unescaper {
    /// `utf8` is `text`, if that is known to be UTF-8.
    #[inline]
    pub fn read<'a>(
        &'a mut self,
        pair: &Pair,
        text: &[u8],
        utf8: Option<&'a str>,
        charset: Charset,
    ) -> (&'a str, &'a str) {
        if pair.verbatim
            && pair.value.len() <= MAX_VALUE_BYTES
            && let Some(text) = utf8
            && let Some(key) = text.get(pair.key.clone())
            && let Some(value) = text.get(pair.value.clone())
        {
            return (key, value);
        }
        self.decode(pair, text, charset)
    }

    /// The start of a text that has no escapes.
    pub fn decode_whole(&mut self, text: &[u8], charset: Charset) -> &str {
        self.value.clear();
        charset.decode_into(cut(text, MAX_VALUE_BYTES), &mut self.value);
        &self.value
    }

    fn decode(&mut self, pair: &Pair, text: &[u8], charset: Charset) -> (&str, &str) {
        for (span, out) in [(&pair.key, &mut self.key), (&pair.value, &mut self.value)] {
            unescape(&text[span.clone()], pair, &mut self.bytes);
            out.clear();
            charset.decode_into(cut(&self.bytes, MAX_VALUE_BYTES), out);
            out.truncate(out.floor_char_boundary(MAX_VALUE_BYTES));
        }
        if is_canonical(&self.value) {
            return (&self.key, &self.value);
        }
        self.canonical.clear();
        push_canonical(&self.value, &mut self.canonical);
        (&self.key, &self.canonical)
    }
}

/// Stops once `out` is longer than a value may be.
fn unescape(mut rest: &[u8], pair: &Pair, out: &mut Vec<u8>) {
    out.clear();
    while let [byte, after @ ..] = rest
        && out.len() <= MAX_VALUE_BYTES
    {
        let (byte, after) = match (*byte, after, pair.quote) {
            (b'%', ..) if pair.sign == b'=' => percent_escape(after).unwrap_or((b'%', after)),
            (byte, [next, after @ ..], Some(quote)) if is_escape(byte, Some(*next), quote) => {
                (*next, after)
            }
            (byte, ..) => (byte, after),
        };
        out.push(byte);
        rest = after;
    }
}

/// Reads what follows a percent sign. Python's sqlcommenter doubles the sign, for the sake of
/// drivers that take it for a placeholder.
fn percent_escape(text: &[u8]) -> Option<(u8, &[u8])> {
    let [high, low, rest @ ..] = text.strip_prefix(b"%").unwrap_or(text) else {
        return None;
    };
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    Some(((digit(high)? * 16 + digit(low)?) as u8, rest))
}

/// At most `limit` bytes, which are UTF-8 if the whole was.
pub fn cut(bytes: &[u8], limit: usize) -> &[u8] {
    if bytes.len() <= limit {
        return bytes;
    }
    match str::from_utf8(&bytes[..limit]) {
        Err(error) if error.error_len().is_none() => &bytes[..error.valid_up_to()],
        _ => &bytes[..limit],
    }
}
