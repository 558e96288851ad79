//! The comments of a text, unread. Texts that differ only in their literals and trace ids have like
//! ones, and finding that out costs far less than reading their tags.

use super::Syntax;
use super::lexer::Lexer;

/// A run of hex digits and dashes of this length is an id, not a word or a number.
const SHORTEST_ID: usize = 16;

/// Reusing one avoids allocation.
#[derive(Default)]
pub struct Comments {
    text: Vec<u8>,
    /// Where each ends in `text`.
    ends: Vec<usize>,
    /// For each byte of `text`, whether any hex digit may stand there. Empty if there is no such byte.
    varies: Vec<bool>,
}

impl Comments {
    /// Replaces these with the comments of `sql`.
    pub fn find_in(&mut self, sql: &[u8], syntax: Syntax) {
        self.text.clear();
        self.ends.clear();
        self.varies.clear();
        let mut lexer = Lexer::new(sql, syntax);
        while let Some(comment) = lexer.next_comment() {
            self.text.extend_from_slice(comment);
            self.ends.push(self.text.len());
        }
    }

    /// From now on, the digits of each id that `may_vary` accepts are left out of comparisons.
    pub fn ignore_ids(&mut self, may_vary: impl Fn(&str) -> bool) {
        let mut start = 0;
        for run in self.text.split(|&byte| !byte.is_ascii_hexdigit() && byte != b'-') {
            if run.len() >= SHORTEST_ID && str::from_utf8(run).is_ok_and(&may_vary) {
                self.varies.resize(self.text.len(), false);
                for (varies, byte) in self.varies[start..].iter_mut().zip(run) {
                    *varies = byte.is_ascii_hexdigit();
                }
            }
            start += run.len() + 1;
        }
    }

    /// Whether `sql` has these comments and no others.
    pub fn are_in(&self, sql: &[u8], syntax: Syntax) -> bool {
        let (mut lexer, mut start) = (Lexer::new(sql, syntax), 0);
        let is_next = |&end: &usize| {
            let place = std::mem::replace(&mut start, end)..end;
            let (known, varies) = (&self.text[place.clone()], self.varies.get(place));
            lexer.next_comment().is_some_and(|new| {
                new == known || varies.is_some_and(|varies| is_like(new, known, varies))
            })
        };
        self.ends.iter().all(is_next) && lexer.next_comment().is_none()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.ends.iter().scan(0, |start, &end| self.text.get(std::mem::replace(start, end)..end))
    }
}

/// In blocks and without branches, so that it compiles to vector instructions.
fn is_like(new: &[u8], known: &[u8], varies: &[bool]) -> bool {
    const BLOCK: usize = SHORTEST_ID;
    let is_block_like = |start: usize| {
        let (new, known) = (new[start..].first_chunk::<BLOCK>()?, known[start..].first_chunk()?);
        let (known, varies): (&[u8; BLOCK], &[bool; BLOCK]) =
            (known, varies[start..].first_chunk()?);
        let differences = (0..BLOCK).fold(0, |found, at| {
            let is_digit =
                (new[at].wrapping_sub(b'0') < 10) | ((new[at] | 0x20).wrapping_sub(b'a') < 6);
            found | u8::from((new[at] != known[at]) & !(varies[at] & is_digit))
        });
        (differences == 0).then_some(())
    };
    let last = known.len().checked_sub(BLOCK).filter(|_| new.len() == known.len());
    last.is_some_and(|last| {
        (0..known.len().div_ceil(BLOCK))
            .all(|block| is_block_like((block * BLOCK).min(last)).is_some())
    })
}
