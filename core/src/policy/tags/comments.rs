//! The unparsed comments of a statement. Statements that differ only in literals and trace ids have
//! the same comments, and comparing comments costs far less than reading their tags.

use super::Syntax;
use super::lexer::Lexer;
use super::shapes::TagSource;
use std::ops::Range;
use wide::u8x16;

/// A run of hex digits and dashes of this length is an id, not a word or a number.
const SHORTEST_ID: usize = 16;
/// Texts are compared in blocks, with vector instructions.
const BLOCK: usize = SHORTEST_ID;

/// Reusing one avoids allocation.
#[derive(Default)]
pub struct Comments {
    sql: Vec<u8>,
    /// The text of each comment, without its delimiters.
    places: Vec<Range<usize>>,
    /// Where the first comment opens, or the end of `sql`.
    first: usize,
    /// Nothing before the first comment could open a quote.
    starts_plainly: bool,
    /// The stretch of `sql` that has all the ids which may vary.
    ids: Range<usize>,
    /// For each byte of `sql`, all ones if any hex digit may stand there. Empty without such ids.
    varies: Vec<u8>,
}

impl Comments {
    /// Replaces these with the comments of `sql`.
    pub fn find_in(&mut self, sql: &[u8], syntax: Syntax) {
        sql.clone_into(&mut self.sql);
        self.places.clear();
        self.varies.clear();
        let mut lexer = Lexer::new(sql, syntax);
        while let Some(comment) = lexer.next_comment() {
            let start = comment.as_ptr().addr() - sql.as_ptr().addr();
            self.places.push(start..start + comment.len());
        }
        self.first = self.places.first().map_or(sql.len(), |first| first.start - "/*".len());
        self.starts_plainly = is_plain(&sql[..self.first]);
        self.ids = sql.len()..sql.len();
    }

    /// From now on, the digits of each id that `may_vary` accepts are left out of comparisons.
    pub fn ignore_ids(&mut self, may_vary: impl Fn(&str) -> bool) {
        for place in &self.places {
            let mut start = place.start;
            for run in self.sql[place.clone()].split(|&it| !it.is_ascii_hexdigit() && it != b'-') {
                if run.len() >= SHORTEST_ID && str::from_utf8(run).is_ok_and(&may_vary) {
                    self.varies.resize(self.sql.len(), 0);
                    for (varies, byte) in self.varies[start..].iter_mut().zip(run) {
                        *varies = if byte.is_ascii_hexdigit() { u8::MAX } else { 0 };
                    }
                    self.ids = self.ids.start.min(start)..start + run.len();
                }
                start += run.len() + 1;
            }
        }
    }

    /// Whether `sql` has these comments and no others.
    #[inline(always)]
    pub fn are_in(&self, sql: &[u8], syntax: &Syntax) -> bool {
        (self.varies.is_empty() && self.sql == sql)
            || self.end_alike(sql)
            || self.are_found_by_lexer(sql, *syntax)
    }

    /// Most texts end as the last did, from the first comment on, and then need no lexer.
    #[inline(always)]
    fn end_alike(&self, sql: &[u8]) -> bool {
        let Some(at) = sql.len().checked_sub(self.sql.len() - self.first) else {
            return false;
        };
        let (start, end) = sql.split_at(at);
        ((self.starts_plainly && is_plain(start)) || *start == self.sql[..self.first])
            && self.is_like(end, self.first..self.sql.len())
    }

    #[cold]
    #[inline(never)]
    fn are_found_by_lexer(&self, sql: &[u8], syntax: Syntax) -> bool {
        let mut lexer = Lexer::new(sql, syntax);
        let is_next = |place: &Range<usize>| {
            lexer.next_comment().is_some_and(|new| self.is_like(new, place.clone()))
        };
        self.places.iter().all(is_next) && lexer.next_comment().is_none()
    }

    #[inline(always)]
    fn is_like(&self, new: &[u8], place: Range<usize>) -> bool {
        let ids = self.ids.start.max(place.start)..self.ids.end.min(place.end);
        if ids.len() < BLOCK || new.len() != place.len() {
            return *new == self.sql[place];
        }
        let (before, rest) = new.split_at(ids.start - place.start);
        let (known, varies) = (&self.sql[ids.start..place.end], &self.varies[ids.start..place.end]);
        let (Some(known), Some(varies)) = (known.get(..rest.len()), varies.get(..rest.len()))
        else {
            return false;
        };
        (before.is_empty() || *before == self.sql[place.start..ids.start])
            && has_only_zeros(
                rest.len(),
                #[inline(always)]
                |at| differences(block(rest, at), block(known, at), block(varies, at)),
            )
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&[u8], TagSource)> {
        let insides = self.places.iter().map(|place| &self.sql[place.clone()]);
        insides.map(|inside| (inside, TagSource::of_comment(inside, &self.sql)))
    }
}

#[inline(always)]
fn differences(new: u8x16, known: u8x16, varies: u8x16) -> u8x16 {
    let is_hex = is_within(new, b'0', b'9') | is_within(new | u8x16::splat(0x20), b'a', b'f');
    (new ^ known) & !(varies & is_hex)
}

#[inline(always)]
fn is_within(bytes: u8x16, first: u8, last: u8) -> u8x16 {
    let above_first = bytes - u8x16::splat(first);
    above_first.min(u8x16::splat(last - first)).simd_eq(above_first)
}

/// Whether nothing in it could open a comment or a quote.
#[inline(always)]
fn is_plain(code: &[u8]) -> bool {
    const OPENERS: &[u8; 5] = b"'\"$-/";
    if code.len() < BLOCK {
        std::hint::cold_path();
        return !code.iter().any(|byte| OPENERS.contains(byte));
    }
    has_only_zeros(
        code.len(),
        #[inline(always)]
        |at| {
            let bytes = block(code, at);
            OPENERS.iter().fold(u8x16::ZERO, |found, &it| found | bytes.simd_eq(u8x16::splat(it)))
        },
    )
}

/// For a length of at least one block. The last block overlaps the one before.
#[inline(always)]
fn has_only_zeros(length: usize, block_at: impl Fn(usize) -> u8x16) -> bool {
    let (mut any, mut at) = (block_at(length - BLOCK), 0);
    while at + BLOCK < length {
        any |= block_at(at);
        at += BLOCK;
    }
    any == u8x16::ZERO
}

#[inline(always)]
fn block(bytes: &[u8], at: usize) -> u8x16 {
    u8x16::from_array(*bytes[at..].first_chunk().expect("a whole block starts there"))
}
