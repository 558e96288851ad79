//! The whole texts of comments, for rules with a `comment` condition.

use super::MAX_VALUE_BYTES;

/// Past either limit, a new comment replaces the last one. Tools put their comment first or last.
const MAX_COUNT: usize = 256;
const MAX_BYTES: usize = 16 * 1024;

#[derive(Clone, Default)]
pub struct Texts {
    text: String,
    /// Where each starts in `text`.
    starts: Vec<usize>,
}

impl Texts {
    #[inline]
    pub fn clear(&mut self) {
        self.text.clear();
        self.starts.clear();
    }

    #[inline]
    pub fn push(&mut self, comment: &str) {
        if (self.starts.len() == MAX_COUNT || self.text.len() > MAX_BYTES)
            && let Some(last) = self.starts.pop()
        {
            self.text.truncate(last);
        }
        self.starts.push(self.text.len());
        self.text.push_str(&comment[..comment.floor_char_boundary(MAX_VALUE_BYTES)]);
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        let ends = self.starts.iter().copied().skip(1).chain([self.text.len()]);
        self.starts.iter().zip(ends).map(|(&start, end)| self.text[start..end].trim())
    }
}
