//! Finds comments, literals and quoted names where Postgres's lexer (scan.l) does.
//!
//! It jumps from one quote, dollar sign or comment opener to the next, and looks back for a prefix
//! such as `E`. Operators need no care, since Postgres ends one at its first `--` or `/*`. Nor do
//! encodings: in every server encoding, an ASCII byte is an ASCII character.

use super::{Syntax, words};
use memchr::{memchr, memchr2, memchr2_iter, memchr3, memmem};
use std::ops::Range;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TokenKind {
    LineComment,
    BlockComment,
    Literal,
    QuotedName,
    /// A comment without an end, for which Postgres rejects the text.
    OpenComment,
}

/// A stretch of text that is not plain code, with its delimiters.
pub struct Token {
    pub kind: TokenKind,
    pub span: Range<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Quoting {
    /// Two quotes stand for one.
    Standard,
    /// Also, a backslash takes the next character.
    Backslashes,
    /// The next quote ends it.
    Bits,
}

pub struct Lexer<'a> {
    sql: &'a [u8],
    unprefixed: Quoting,
    /// Always between two of Postgres's tokens.
    position: usize,
    /// The first `--` or `/*` from `position` on, or the end. It may turn out to be quoted.
    opener: usize,
    /// The quote at which the last string goes on after a line break, and how it was quoted.
    continuation: Option<(usize, Quoting)>,
}

impl<'a> Lexer<'a> {
    pub fn new(sql: &'a [u8], syntax: Syntax) -> Self {
        Self {
            sql,
            unprefixed: if syntax.standard_conforming_strings {
                Quoting::Standard
            } else {
                Quoting::Backslashes
            },
            position: 0,
            opener: next_opener(sql, 0),
            continuation: None,
        }
    }

    /// The text inside the next comment.
    pub fn next_comment(&mut self) -> Option<&'a [u8]> {
        while self.opener < self.sql.len() {
            let Token { kind, span } = self.next()?;
            match kind {
                TokenKind::LineComment => return Some(self.line_comment_text(span)),
                TokenKind::BlockComment => return self.sql.get(span.start + 2..span.end - 2),
                _ => {}
            }
        }
        None
    }

    /// Libraries add their comment to the end of a text, even one that ends in a line comment. That
    /// one then ends where theirs begins, unless it is disabled SQL that had a comment of its own: a
    /// statement, or the end of a string.
    #[inline(never)]
    fn line_comment_text(&mut self, span: Range<usize>) -> &'a [u8] {
        let whole = &self.sql[span.start + 2..span.end];
        let is_padding = |byte: &u8| is_space(*byte) || *byte == b';';
        let mut own = whole;
        while let Some(last) = own.iter().rposition(|byte| !is_padding(byte))
            && let Some(open) = own[..=last].strip_suffix(b"*/")
            && let Some(start) = memmem::rfind(open, b"/*")
        {
            own = &own[..start];
        }
        if own.len() == whole.len() || !self.sql[span.end..].iter().all(is_padding) {
            return whole;
        }
        let first_word = own.split(|&byte| is_space(byte)).find(|word| !word.is_empty());
        if first_word.is_none_or(|word| word == b"'" || words::begins_statement(word)) {
            return whole;
        }
        self.position = span.start + 2 + own.len();
        self.opener = self.position;
        own
    }

    fn advance_to(&mut self, position: usize) {
        self.position = position;
        if self.opener < position {
            self.opener = next_opener(self.sql, position);
        }
    }

    fn take(&mut self, kind: TokenKind, span: Range<usize>) -> Token {
        self.advance_to(span.end);
        Token { kind, span }
    }

    fn comment(&mut self, start: usize) -> Token {
        if self.sql[start] == b'-' {
            return self.take(TokenKind::LineComment, start..line_end(self.sql, start));
        }
        match block_comment_end(self.sql, start + 2) {
            Some(end) => self.take(TokenKind::BlockComment, start..end),
            None => self.take(TokenKind::OpenComment, start..self.sql.len()),
        }
    }

    fn string(&mut self, quote: usize) -> Token {
        let (prefix, quoting) = match self.continuation {
            Some((at, quoting)) if at == quote => (0, quoting),
            _ => self.prefix(quote),
        };
        let end = quoted_end(self.sql, quote, quoting);
        if quoting != self.unprefixed {
            self.continuation = continuing_quote(self.sql, end).map(|at| (at, quoting));
        }
        self.take(TokenKind::Literal, quote - prefix..end)
    }

    /// The length and meaning of the letters that belong to the string at `quote`.
    fn prefix(&self, quote: usize) -> (usize, Quoting) {
        let (before, length, quoting) = match &self.sql[self.position..quote] {
            [before @ .., b'e' | b'E'] => (before, 1, Quoting::Backslashes),
            [before @ .., b'b' | b'B' | b'x' | b'X'] => (before, 1, Quoting::Bits),
            [before @ .., b'n' | b'N'] => (before, 1, self.unprefixed),
            [before @ .., b'u' | b'U', b'&'] => (before, 2, Quoting::Standard),
            _ => return (0, self.unprefixed),
        };
        if ends_in_name(before) { (0, self.unprefixed) } else { (length, quoting) }
    }

    /// Passes over a dollar sign that is part of a name or a parameter.
    fn dollar_quote(&mut self, start: usize) -> Option<Token> {
        let sql = self.sql;
        if ends_in_name(&sql[self.position..start]) {
            self.advance_to(skip(sql, start, continues_name));
            return None;
        }
        let label_end = match sql.get(start + 1) {
            Some(&byte) if starts_name(byte) => skip(sql, start + 1, is_alphanumeric),
            _ => start + 1,
        };
        if sql.get(label_end) != Some(&b'$') {
            self.advance_to(start + 1);
            return None;
        }
        let (delimiter, body) = sql[start..].split_at(label_end + 1 - start);
        let end = memmem::find(body, delimiter)
            .map_or(sql.len(), |length| start + length + 2 * delimiter.len());
        Some(self.take(TokenKind::Literal, start..end))
    }
}

impl Iterator for Lexer<'_> {
    type Item = Token;

    fn next(&mut self) -> Option<Token> {
        loop {
            let code = &self.sql[self.position..self.opener];
            let Some(offset) = memchr3(b'\'', b'"', b'$', code) else {
                return (self.opener < self.sql.len()).then(|| self.comment(self.opener));
            };
            let start = self.position + offset;
            match code[offset] {
                b'\'' => return Some(self.string(start)),
                b'"' => {
                    let end = quoted_end(self.sql, start, Quoting::Standard);
                    return Some(self.take(TokenKind::QuotedName, start..end));
                }
                _ => {
                    if let Some(token) = self.dollar_quote(start) {
                        return Some(token);
                    }
                }
            }
        }
    }
}

pub const fn starts_name(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || !byte.is_ascii()
}

pub const fn is_alphanumeric(byte: u8) -> bool {
    starts_name(byte) || byte.is_ascii_digit()
}

pub const fn continues_name(byte: u8) -> bool {
    is_alphanumeric(byte) || byte == b'$'
}

pub const fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// The first position, from `start` on, whose byte is not `wanted`.
pub fn skip(text: &[u8], start: usize, wanted: impl Fn(u8) -> bool) -> usize {
    let mut position = start;
    while text.get(position).is_some_and(|&byte| wanted(byte)) {
        position += 1;
    }
    position
}

/// Whether a letter or dollar sign after `code` would be part of a name. Digits alone are a number.
fn ends_in_name(code: &[u8]) -> bool {
    let last_non_digit = code.iter().rfind(|byte| !byte.is_ascii_digit());
    last_non_digit.is_some_and(|&byte| starts_name(byte))
}

fn next_opener(sql: &[u8], start: usize) -> usize {
    let rest = &sql[start..];
    if rest.is_empty() {
        return start;
    }
    memchr2_iter(b'-', b'/', rest)
        .find(|&at| matches!(rest[at..], [b'-', b'-', ..] | [b'/', b'*', ..]))
        .map_or(sql.len(), |at| start + at)
}

fn line_end(sql: &[u8], start: usize) -> usize {
    memchr2(b'\n', b'\r', &sql[start..]).map_or(sql.len(), |length| start + length)
}

fn block_comment_end(sql: &[u8], mut position: usize) -> Option<usize> {
    let mut depth = 1_usize;
    while depth > 0 {
        let slash = position + memchr(b'/', &sql[position..])?;
        // A star before `position` belongs to an opener, as in `/*/`.
        let closes = slash > position && sql[slash - 1] == b'*';
        position = slash + 1;
        if closes {
            depth -= 1;
        } else if sql.get(position) == Some(&b'*') {
            depth += 1;
            position += 1;
        }
    }
    Some(position)
}

/// The position after the quote that closes the one at `start`, or the end.
fn quoted_end(sql: &[u8], start: usize, quoting: Quoting) -> usize {
    let quote = sql[start];
    let escape = match quoting {
        Quoting::Backslashes => b'\\',
        _ => quote,
    };
    let mut position = start + 1;
    while let Some(offset) = sql.get(position..).and_then(|s| memchr2(quote, escape, s)) {
        let at = position + offset;
        let doubled = quoting != Quoting::Bits && sql.get(at + 1) == Some(&quote);
        if sql[at] == quote && !doubled {
            return at + 1;
        }
        position = at + 2;
    }
    sql.len()
}

/// A string goes on at the next quote, if only space and line comments lie between, with a line break.
fn continuing_quote(sql: &[u8], mut position: usize) -> Option<usize> {
    let mut on_new_line = false;
    loop {
        match sql[position..] {
            [b'\'', ..] if on_new_line => return Some(position),
            [b'-', b'-', ..] => position = line_end(sql, position),
            [byte, ..] if is_space(byte) => {
                on_new_line |= matches!(byte, b'\n' | b'\r');
                position += 1;
            }
            _ => return None,
        }
    }
}
