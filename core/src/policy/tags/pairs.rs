//! The grammar of a list of pairs.
//!
//! A pair is `key=value` or `key:value`. Commas, semicolons, spaces or line breaks separate pairs.
//! A value is in single or double quotes, or else it runs to a comma, a line break or the next pair.
//! Text that does not begin with a pair has none. Later, what is no pair is passed over.

use super::lexer::{is_alphanumeric, is_space, skip, starts_name};
use super::words;
use std::ops::Range;

const MAX_KEY_WORDS: usize = 4;

pub struct Pair {
    pub key: Range<usize>,
    /// Without its quotes.
    pub value: Range<usize>,
    pub quote: Option<u8>,
    /// `=` or `:`. The `key:value` formats do not percent-encode anything.
    pub sign: u8,
    /// The key and the value can be taken as they stand.
    pub verbatim: bool,
}

/// Each holds the position where a pair should have begun.
pub enum Flaw {
    NoPair(usize),
    OpenQuote(usize),
}

const KEY: u8 = 1;
/// May need decoding, or has another canonical form.
const SPECIAL: u8 = 2;
const MAY_END_QUOTED: u8 = 4;
const MAY_END_BARE: u8 = 8;

const CLASSES: [u8; 256] = {
    let mut classes = [0; 256];
    let mut index = 0;
    while index < classes.len() {
        let byte = index as u8;
        let in_key = is_alphanumeric(byte)
            || matches!(byte, b'-' | b'.' | b'/' | b'%' | b'+' | b'~' | b'@' | b'$');
        classes[index] = (in_key as u8 * KEY)
            | (matches!(byte, b'%' | b'+' | b' ' | b'\\' | 0) as u8 * SPECIAL)
            | (matches!(byte, b'\'' | b'"' | b'\\') as u8 * MAY_END_QUOTED)
            | (is_separator(byte) as u8 * MAY_END_BARE);
        index += 1;
    }
    classes
};

const fn is_separator(byte: u8) -> bool {
    is_space(byte) || byte == b',' || byte == b';'
}

fn is_blank(byte: u8) -> bool {
    byte == b' ' || byte == b'\t'
}

/// Stars and dashes decorate comments: `/** job=report */`.
pub fn is_filler(byte: u8) -> bool {
    is_separator(byte) || byte == b'*' || byte == b'-'
}

/// A key and its `=` or `:`.
struct Head {
    key_end: usize,
    sign: u8,
    end: usize,
    classes: u8,
}

pub struct Pairs<'a> {
    text: &'a [u8],
    position: usize,
    found_one: bool,
    /// Whether a single quote, and a double quote, was left open. Then no later one is closed either.
    endless_quotes: [bool; 2],
}

impl<'a> Pairs<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        Self { text, position: 0, found_one: false, endless_quotes: [false; 2] }
    }

    /// Passes over flaws. Unlike `flatten`, it is sure to be inlined.
    #[inline(always)]
    pub fn next_good(&mut self) -> Option<Pair> {
        loop {
            if let Ok(pair) = self.next()? {
                return Some(pair);
            }
        }
    }

    /// Moves on until `stop` accepts a byte's classes, and returns those of the bytes passed over.
    #[inline(always)]
    fn run(&self, start: usize, stop: impl Fn(u8) -> bool) -> (usize, u8) {
        let (mut position, mut seen) = (start, 0);
        while let Some(&byte) = self.text.get(position) {
            let classes = CLASSES[usize::from(byte)];
            if stop(classes) {
                break;
            }
            seen |= classes;
            position += 1;
        }
        (position, seen)
    }

    #[inline(always)]
    fn head(&self, start: usize) -> Option<Head> {
        let first = *self.text.get(start)?;
        if !is_alphanumeric(first) && !matches!(first, b'%' | b'@' | b'$') {
            return None;
        }
        let (mut key_end, mut classes) = self.run(start, |classes| classes & KEY == 0);
        // sqlcommenter escapes the quotes in a key, as in a value.
        while self.text[key_end..].starts_with(b"\\'") {
            std::hint::cold_path();
            (key_end, _) = self.run(key_end + 2, |classes| classes & KEY == 0);
            classes |= SPECIAL;
        }
        let at = skip(self.text, key_end, is_blank);
        let sign = match self.text[at..] {
            // An IPv6 address: `db_host:::1`.
            [b':', b':', b':', digit, ..] if digit.is_ascii_hexdigit() && at == key_end => b':',
            // Comparisons, casts, assignments and URLs.
            [b'=', b'=', ..] | [b':', b':' | b'=', ..] | [b':', b'/', b'/', ..] => return None,
            [b'=', ..] => b'=',
            // Neither a time of day, nor a word and a `:parameter`.
            [b':', next, ..] if starts_name(first) && (at == key_end || is_blank(next)) => b':',
            _ => return None,
        };
        Some(Head { key_end, sign, end: at + 1, classes })
    }

    /// A key of several words, as in `Query Hash: 0a1b`, unless it reads as prose or SQL.
    #[cold]
    fn spaced_head(&self, start: usize) -> Option<Head> {
        let mut word_start = start;
        let head = (1..MAX_KEY_WORDS).find_map(|_| {
            let (word_end, _) = self.run(word_start, |classes| classes & KEY == 0);
            let has_space = word_end > word_start && self.text.get(word_end) == Some(&b' ');
            word_start = if has_space { word_end + 1 } else { self.text.len() };
            self.head(word_start).filter(|head| head.end == head.key_end + 1)
        })?;
        let key = &self.text[start..head.key_end];
        let mut words = key.split(|&byte| byte == b' ');
        let is_key = if is_title(key) {
            !words.any(|word| word.iter().all(u8::is_ascii_uppercase) && words::is_sql(word))
        } else {
            self.only_word(head.end).is_some()
                && words.all(|word| starts_name(word[0]) && !words::is_sql_or_prose(word))
        };
        is_key.then_some(Head { classes: SPECIAL, ..head })
    }

    /// The value after `position`, if it is one word.
    fn only_word(&self, position: usize) -> Option<&'a [u8]> {
        let start = skip(self.text, position, is_blank);
        let (end, _) = self.run(start, |classes| classes & MAY_END_BARE != 0);
        let next = self.text.get(skip(self.text, end, is_blank));
        next.is_none_or(|&byte| is_separator(byte)).then(|| &self.text[start..end])
    }

    /// Prose has headings too, so a first key of several words needs two signs of being one: capitals,
    /// an id for a value, or a second pair.
    #[cold]
    fn can_begin(&self, pair: &Pair) -> bool {
        let key = &self.text[pair.key.clone()];
        let value = self.only_word(pair.value.start).unwrap_or_default();
        let next = skip(self.text, self.position, is_filler);
        let signs = [
            is_title(key),
            value.iter().any(u8::is_ascii_digit),
            self.text[self.position..next].iter().any(|byte| matches!(byte, b',' | b'\n'))
                && self.head(next).or_else(|| self.spaced_head(next)).is_some(),
        ];
        signs.into_iter().filter(|&sign| sign).count() >= 2 && (signs[0] || pair.sign == b':')
    }

    /// What can follow a comma in a list, beside a plain pair: a key with spaces, or a last one
    /// without a value.
    #[cold]
    fn is_odd_item(&self, start: usize) -> bool {
        let (key_end, _) = self.run(start, |classes| classes & KEY == 0);
        (key_end > start && self.text[key_end..] == *b":") || self.spaced_head(start).is_some()
    }

    /// The position of the closing quote, and whether anything before it is special.
    #[inline(always)]
    fn quoted_value(&self, mut position: usize, quote: u8) -> Option<(usize, u8)> {
        let mut seen = 0;
        loop {
            let (at, classes) = self.run(position, |classes| classes & MAY_END_QUOTED != 0);
            seen |= classes;
            let byte = *self.text.get(at)?;
            let next = self.text.get(at + 1).copied();
            // Some libraries leave an apostrophe unescaped, so a quote within a word ends nothing.
            if byte == quote && next.is_none_or(|next| is_separator(next) || next == b'*') {
                return Some((at, seen));
            }
            seen |= SPECIAL;
            position = at + 1 + usize::from(is_escape(byte, next, quote));
        }
    }

    fn bare_value(&self, mut position: usize, sign: u8) -> (usize, u8) {
        let mut seen = 0;
        loop {
            let (end, classes) = self.run(position, |classes| classes & MAY_END_BARE != 0);
            seen |= classes;
            position = skip(self.text, end, |byte| is_blank(byte) || byte == b';');
            let is_at_comma = self.text.get(position) == Some(&b',');
            match self.text[position..] {
                // Marginalia escapes nothing, so its values may hold commas.
                [b',', next, ..] if sign == b':' && !is_separator(next) => position += 1,
                // sqlc follows the name with the kind of result: `name: ListOrders :many`.
                [b':', ..] if sign == b':' => return (end, seen),
                [byte, ..] if !is_separator(byte) => {}
                _ => return (end, seen),
            }
            if self.head(position).is_some() || (is_at_comma && self.is_odd_item(position)) {
                return (end, seen);
            }
            seen |= SPECIAL;
        }
    }

    #[inline(always)]
    fn pair(&mut self, start: usize) -> Result<Pair, Flaw> {
        let (head, has_spaces) = match self.head(start) {
            Some(head) => (head, false),
            None => (self.spaced_head(start).ok_or(Flaw::NoPair(start))?, true),
        };
        let at = skip(self.text, head.end, is_blank);
        let quote = self.text.get(at).copied();
        let quote = quote.filter(|byte| matches!(byte, b'\'' | b'"'));
        let value_start = at + usize::from(quote.is_some());
        let (value_end, classes) = match quote {
            Some(quote) => {
                let kind = usize::from(quote == b'"');
                let end =
                    (!self.endless_quotes[kind]).then(|| self.quoted_value(value_start, quote));
                self.endless_quotes[kind] = end.flatten().is_none();
                end.flatten().ok_or(Flaw::OpenQuote(start))?
            }
            None if self.is_left_empty(&head, at) => (at, 0),
            None => self.bare_value(at, head.sign),
        };
        if head.sign == b':' && value_end == at {
            return Err(Flaw::NoPair(start));
        }
        self.position = value_end + usize::from(quote.is_some());
        let pair = Pair {
            key: start..head.key_end,
            value: value_start..value_end,
            quote,
            sign: head.sign,
            verbatim: (head.classes | classes) & SPECIAL == 0,
        };
        if has_spaces && !self.found_one && !self.can_begin(&pair) {
            return Err(Flaw::NoPair(start));
        }
        Ok(pair)
    }

    /// Whether the key has no value, like `job` in `job= tenant=7`.
    fn is_left_empty(&self, head: &Head, value_start: usize) -> bool {
        value_start > head.end
            && head.end == head.key_end + 1
            && head.sign == b'='
            && self.head(value_start).is_some_and(|next| next.sign == b'=')
    }
}

impl Iterator for Pairs<'_> {
    type Item = Result<Pair, Flaw>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let start = skip(self.text, self.position, is_filler);
        if start >= self.text.len() {
            return None;
        }
        let pair = self.pair(start);
        match pair {
            Ok(_) => self.found_one = true,
            Err(_) if self.found_one => {
                self.position = skip(self.text, start, |b| !matches!(b, b',' | b'\n' | b'\r'));
            }
            Err(_) => self.position = self.text.len(),
        }
        Some(pair)
    }
}

fn is_title(key: &[u8]) -> bool {
    key.split(|&byte| byte == b' ').all(|word| word.first().is_some_and(u8::is_ascii_uppercase))
}

/// Whether, between two of `quote`, `byte` only serves to escape `next`.
pub fn is_escape(byte: u8, next: Option<u8>, quote: u8) -> bool {
    match next {
        Some(b'\\') => byte == b'\\',
        Some(next) => next == quote && (byte == b'\\' || byte == quote),
        None => false,
    }
}
