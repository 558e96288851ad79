//! The comments of a text, unread. Texts that differ only in their literals have equal ones, and
//! finding that out costs far less than reading their tags.

use super::Syntax;
use super::lexer::Lexer;

/// Reusing one avoids allocation.
#[derive(Default)]
pub struct Comments {
    text: Vec<u8>,
    /// Where each ends in `text`.
    ends: Vec<usize>,
}

impl Comments {
    /// Replaces these with the comments of `sql`.
    pub fn find_in(&mut self, sql: &[u8], syntax: Syntax) {
        self.text.clear();
        self.ends.clear();
        let mut lexer = Lexer::new(sql, syntax);
        while let Some(comment) = lexer.next_comment() {
            self.text.extend_from_slice(comment);
            self.ends.push(self.text.len());
        }
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.text.clone_from(&other.text);
        self.ends.clone_from(&other.ends);
    }

    /// Whether they are sure to have the same tags.
    #[inline]
    pub fn are_like(&self, other: &Self) -> bool {
        self.text.len() == other.text.len()
            && (self.text.is_empty() || (self.text == other.text && self.ends == other.ends))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.ends.iter().scan(0, |start, &end| self.text.get(std::mem::replace(start, end)..end))
    }
}
