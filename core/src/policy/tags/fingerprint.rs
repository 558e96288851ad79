//! Tells statements apart by their text, for servers that compute no query ids.

use super::Syntax;
use super::lexer::{
    Lexer, TokenKind, continues_name, is_alphanumeric, is_space, skip, starts_name,
};

/// A hash of a statement without its comments, spacing, literals and letter case. It is the same in
/// every process and on every platform.
pub fn fingerprint(sql: &[u8], syntax: Syntax) -> u64 {
    let mut shape = Fingerprinter { hash: FNV_OFFSET_BASIS, last: Last::Operand };
    let mut position = 0;
    for token in Lexer::new(sql, syntax) {
        shape.code(&sql[position..token.span.start]);
        position = token.span.end;
        match token.kind {
            TokenKind::Literal => shape.literal(),
            TokenKind::QuotedName => shape.name(sql[token.span].iter().copied()),
            TokenKind::LineComment | TokenKind::BlockComment | TokenKind::OpenComment => {}
        }
    }
    shape.code(&sql[position..]);
    shape.hash
}

const FNV_OFFSET_BASIS: u64 = 0xcbf2_9ce4_8422_2325;
const FNV_PRIME: u64 = 0x0100_0000_01b3;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Last {
    Literal,
    Operand,
    Operator,
    /// A minus that is not hashed yet, since it may be a number's sign.
    Sign,
}

struct Fingerprinter {
    hash: u64,
    last: Last,
}

impl Fingerprinter {
    fn code(&mut self, code: &[u8]) {
        let mut position = 0;
        while let Some(&byte) = code.get(position) {
            let start = position;
            position += 1;
            match code[start..] {
                [b'0'..=b'9', ..] | [b'.' | b'$', b'0'..=b'9', ..] => {
                    position = number_end(code, position);
                    self.literal();
                }
                _ if starts_name(byte) => {
                    position = skip(code, position, continues_name);
                    self.word(&code[start..position]);
                }
                _ if is_space(byte) || byte == b';' => {}
                [b'-', ..] if self.last == Last::Operator => self.last = Last::Sign,
                [b')' | b']', ..] => self.push([byte], Last::Operand),
                _ => self.push([byte], Last::Operator),
            }
        }
    }

    fn word(&mut self, word: &[u8]) {
        if word.eq_ignore_ascii_case(b"true") || word.eq_ignore_ascii_case(b"false") {
            self.literal();
        } else {
            self.name(word.iter().map(u8::to_ascii_lowercase));
        }
    }

    fn name(&mut self, bytes: impl Iterator<Item = u8>) {
        self.push(bytes.chain([b' ']), Last::Operand);
    }

    /// The pieces of a string that is continued over lines count as one.
    fn literal(&mut self) {
        if std::mem::replace(&mut self.last, Last::Literal) != Last::Literal {
            self.push([b'\''], Last::Literal);
        }
    }

    fn push(&mut self, bytes: impl IntoIterator<Item = u8>, kind: Last) {
        let sign = (self.last == Last::Sign).then_some(b'-');
        for byte in sign.into_iter().chain(bytes) {
            self.hash = (self.hash ^ u64::from(byte)).wrapping_mul(FNV_PRIME);
        }
        self.last = kind;
    }
}

/// Letters are taken too, for exponents and for numbers such as `0x1F`.
pub(super) fn number_end(code: &[u8], start: usize) -> usize {
    let end = skip(code, start, |byte| is_alphanumeric(byte) || byte == b'.');
    match code[end - 1..] {
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => {
            skip(code, end + 1, |byte| byte.is_ascii_digit())
        }
        _ => end,
    }
}
