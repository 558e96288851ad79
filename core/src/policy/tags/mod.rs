//! Tags: the pairs in a statement's comments, and in `traffic_control.tags`.
//!
//! `lexer` finds the comments, `shapes` the part of one that has tags, and `pairs` or `json` the tags
//! in that. `escapes` turns them into text, and `store` keeps them.

mod comments;
mod escapes;
mod fingerprint;
mod json;
mod lexer;
mod pairs;
mod redact;
mod shapes;
mod shorten;
mod store;
mod texts;
mod words;

pub use comments::Comments;
pub use escapes::canonical_value;
pub use fingerprint::fingerprint;
pub use redact::{MOST_READ, redact};

use crate::base::charset::Charset;
use escapes::Unescaper;
use lexer::Lexer;
use pairs::{Flaw, Pair, Pairs};
use shapes::{Body, TagSource};
use store::Store;
use texts::Texts;

/// Further keys are ignored.
pub const MAX_KEYS: usize = 4096;
/// A longer key is ignored.
pub const MAX_KEY_BYTES: usize = 256;
/// A longer value is cut.
pub const MAX_VALUE_BYTES: usize = 4096;

/// The settings that change how a statement's text is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Syntax {
    pub standard_conforming_strings: bool,
    pub charset: Charset,
}

impl Default for Syntax {
    fn default() -> Self {
        Self { standard_conforming_strings: true, charset: Charset::default() }
    }
}

/// Keys and their values, free of NUL, with values as [`canonical_value`] gives them.
/// Reusing one avoids allocation.
#[derive(Clone, Default)]
pub struct Tags {
    store: Store,
    comments: Texts,
    unescaper: Unescaper,
}

impl Tags {
    pub fn clear(&mut self) {
        self.store.clear();
        self.comments.clear();
    }

    /// Adds the tags of every comment in `sql`. A later value replaces an earlier one.
    pub fn scan(&mut self, sql: &[u8], syntax: Syntax) {
        let mut lexer = Lexer::new(sql, syntax);
        while let Some(comment) = lexer.next_comment() {
            self.add_comment(comment, TagSource::of_comment(comment, sql), syntax.charset);
        }
    }

    /// Does what [`Self::scan`] would with the text that these came from.
    pub fn add_comments(&mut self, comments: &Comments, charset: Charset) {
        comments.iter().for_each(|(comment, source)| self.add_comment(comment, source, charset));
    }

    /// Adds the tags in a value of `traffic_control.tags`.
    pub fn add_setting(&mut self, text: &[u8], charset: Charset) {
        self.add_pairs(text, TagSource::Setting, charset);
    }

    /// Adds the tags of `other`, which win.
    pub fn merge(&mut self, other: &Tags) {
        for (key, value, may_be_sql) in other.store.iter_marked() {
            self.store.set(key, value, may_be_sql);
        }
        other.comments().for_each(|comment| self.comments.push(comment));
    }

    /// The tags for a log, with `?` for each value that may be a literal of SQL that was commented out.
    pub fn redacted(&self) -> Self {
        let mut redacted = Self::default();
        for (key, value, may_be_sql) in self.store.iter_marked() {
            redacted.store.set(key, if may_be_sql { "?" } else { value }, false);
        }
        redacted
    }

    /// The whole text of each comment, trimmed, whether it has tags or not.
    pub fn comments(&self) -> impl Iterator<Item = &str> {
        self.comments.iter()
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.store.get(key)
    }

    /// In the order in which the keys first appeared.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.store.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.store.is_empty()
    }

    fn add_comment(&mut self, text: &[u8], source: TagSource, charset: Charset) {
        let text = text.trim_ascii();
        // One check of the whole is cheaper than one for each key and value.
        let utf8 = str::from_utf8(text).ok();
        match utf8 {
            Some(text) => self.comments.push(text),
            None => self.comments.push(self.unescaper.decode_whole(text, charset)),
        }
        let (mut pairs, mut is_first, mut may_have_label) = (Pairs::new(text), true, true);
        while let Some(pair) = pairs.next_good() {
            if is_first {
                if shapes::is_disabled_sql(text, &pair) {
                    return;
                }
                (is_first, may_have_label) = (false, shapes::may_be_label(text, &pair));
            }
            self.add_pair(&pair, text, utf8, source, charset);
        }
        if may_have_label {
            self.add_later_body(text, source, charset);
        }
    }

    #[inline(never)]
    fn add_later_body(&mut self, text: &[u8], source: TagSource, charset: Charset) {
        match shapes::later_body(text) {
            Some(Body::Pairs(text)) => self.add_pairs(text, source, charset),
            Some(Body::Json(text)) if text.len() <= json::MAX_BYTES => self.add_json(text, charset),
            _ => {}
        }
    }

    fn add_pairs(&mut self, text: &[u8], source: TagSource, charset: Charset) {
        let utf8 = str::from_utf8(text).ok();
        let mut pairs = Pairs::new(text);
        while let Some(pair) = pairs.next_good() {
            self.add_pair(&pair, text, utf8, source, charset);
        }
    }

    #[inline(always)]
    fn add_pair(
        &mut self,
        pair: &Pair,
        text: &[u8],
        utf8: Option<&str>,
        source: TagSource,
        charset: Charset,
    ) {
        let (key, value) = self.unescaper.read(pair, text, utf8, charset);
        if key.len() <= MAX_KEY_BYTES {
            self.store.set(key, value, shapes::may_be_sql(text, pair, source));
        }
    }

    fn add_json(&mut self, text: &[u8], charset: Charset) {
        json::for_each_scalar(&charset.decode(text), &mut |key, value| {
            // An escape may have stood for NUL.
            let [key, value] = [key.trim(), value].map(|text| charset.decode(text.as_bytes()));
            if (1..=MAX_KEY_BYTES).contains(&key.len()) {
                let value = &value[..value.floor_char_boundary(MAX_VALUE_BYTES)];
                self.store.set(&key, &canonical_value(value), false);
            }
        });
    }
}

impl std::fmt::Debug for Tags {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_map().entries(self.iter()).finish()
    }
}

/// Says what is wrong with a value of `traffic_control.tags` that is not a list of pairs.
pub fn check_setting(text: &[u8]) -> Result<(), String> {
    const QUOTED_BYTES: usize = 40;
    let excerpt = |start: usize| {
        let rest = &text[start..];
        let length = rest.iter().take(QUOTED_BYTES).take_while(|&&b| b != b',');
        Charset::default().decode(escapes::cut(rest, length.count()))
    };
    let mut unescaper = Unescaper::default();
    for pair in Pairs::new(text) {
        let pair = pair.map_err(|flaw| match flaw {
            Flaw::NoPair(at) => format!(
                "expected key=value, as in job=report,tenant=7, but found \"{}\"",
                excerpt(at)
            ),
            Flaw::OpenQuote(at) => format!("the quote in \"{}\" is never closed", excerpt(at)),
        })?;
        let (key, _) = unescaper.read(&pair, text, None, Charset::default());
        if key.len() > MAX_KEY_BYTES {
            return Err(format!(
                "the key that starts with \"{}\" is longer than {MAX_KEY_BYTES} bytes",
                excerpt(pair.key.start)
            ));
        }
    }
    Ok(())
}
