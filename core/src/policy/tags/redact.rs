//! The start of a statement's text, fit to be shown to others.

use super::Syntax;
use super::fingerprint::number_end;
use super::lexer::{Lexer, TokenKind, continues_name, is_space, skip, starts_name};
use super::shorten::shorten_lists;

/// Bounds the work. A literal or comment that is cut here still runs to the end.
pub const MOST_READ: usize = 16 * 1024;
const CUT: &str = "...";

/// `sql` on one line of at most `limit` bytes: without its comments, with `?` for each literal, and with
/// long lists shortened.
pub fn redact(sql: &[u8], syntax: Syntax, limit: usize) -> String {
    let mut line = RedactedLine { bytes: Vec::with_capacity(limit), clause: Clause::Start };
    let is_whole = line.read(&sql[..sql.len().min(MOST_READ)], syntax) && sql.len() <= MOST_READ;
    let mut text = syntax.charset.decode(&shorten_lists(line.bytes.trim_ascii())).into_owned();
    if !is_whole || text.len() > limit {
        text.truncate(text.floor_char_boundary(limit - CUT.len()));
        text += if text.ends_with(CUT) { "" } else { CUT };
    }
    text
}

/// Where we are in a statement that may change a setting, whose value needs no quotes.
#[derive(Clone, Copy, PartialEq)]
enum Clause {
    Start,
    AfterAlter,
    BeforeSet,
    SettingName,
    SettingValue,
    Other,
}

struct RedactedLine {
    bytes: Vec<u8>,
    clause: Clause,
}

impl RedactedLine {
    /// Returns whether it got to the end.
    fn read(&mut self, sql: &[u8], syntax: Syntax) -> bool {
        let mut position = 0;
        for token in Lexer::new(sql, syntax) {
            self.code(&sql[position..token.span.start]);
            position = token.span.end;
            match token.kind {
                TokenKind::Literal => {
                    self.bytes.push(b'?');
                    if may_end_elsewhere(&sql[token.span]) {
                        return false;
                    }
                }
                TokenKind::QuotedName => self.name(&sql[token.span]),
                TokenKind::LineComment | TokenKind::BlockComment | TokenKind::OpenComment => {
                    self.space()
                }
            }
        }
        self.code(&sql[position..]);
        true
    }

    fn code(&mut self, code: &[u8]) {
        let mut position = 0;
        while let Some(&byte) = code.get(position) {
            let start = position;
            position += 1;
            match code[start..] {
                [b'$', b'0'..=b'9', ..] => {
                    position = skip(code, position, |byte| byte.is_ascii_digit());
                    self.bytes.extend(&code[start..position]);
                }
                [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
                    position = number_end(code, position);
                    self.bytes.push(b'?');
                }
                _ if starts_name(byte) => {
                    position = skip(code, position, continues_name);
                    self.word(&code[start..position]);
                }
                _ if is_space(byte) => self.space(),
                _ => {
                    self.bytes.push(byte);
                    self.follow(&[byte]);
                }
            }
        }
    }

    fn word(&mut self, word: &[u8]) {
        let follows = |words: &[u8]| {
            let start = self.bytes.len().saturating_sub(words.len());
            self.bytes[start..].eq_ignore_ascii_case(words)
        };
        if is_one_of(word, &["true", "false"]) && !follows(b" is ") && !follows(b" is not ") {
            return self.bytes.push(b'?');
        }
        self.name(word);
        self.follow(word);
    }

    fn name(&mut self, name: &[u8]) {
        match self.clause {
            Clause::SettingValue => self.bytes.push(b'?'),
            _ => self.bytes.extend(name),
        }
    }

    fn space(&mut self) {
        if self.bytes.last().is_some_and(|&last| last != b' ') {
            self.bytes.push(b' ');
        }
    }

    fn follow(&mut self, token: &[u8]) {
        const WITH_SETTINGS: [&str; 4] = ["system", "role", "user", "database"];
        let is = |words: &[&str]| is_one_of(token, words);
        self.clause = match self.clause {
            _ if token == b";" => Clause::Start,
            Clause::Start | Clause::BeforeSet if is(&["set"]) => Clause::SettingName,
            Clause::Start if is(&["alter"]) => Clause::AfterAlter,
            Clause::AfterAlter if is(&WITH_SETTINGS) => Clause::BeforeSet,
            Clause::Start | Clause::AfterAlter => Clause::Other,
            Clause::SettingName if is(&["=", "to"]) => Clause::SettingValue,
            same => same,
        };
    }
}

fn is_one_of(token: &[u8], words: &[&str]) -> bool {
    words.iter().any(|word| token.eq_ignore_ascii_case(word.as_bytes()))
}

/// Postgres may have read the text before `standard_conforming_strings` changed. Then what looks like
/// code after this string would be the inside of one.
fn may_end_elsewhere(literal: &[u8]) -> bool {
    matches!(literal, [b'\'' | b'n' | b'N', ..]) && memchr::memmem::find(literal, b"\\'").is_some()
}
