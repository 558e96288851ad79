//! Text of bounded size, for shared memory.

use bytemuck::Zeroable;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

fn prefix(text: &str, bytes: usize) -> &str {
    &text[..text.floor_char_boundary(bytes)]
}

/// For data behind a lock. Longer text is cut at a character.
#[derive(Clone, Copy, Zeroable)]
pub struct Text<const N: usize> {
    len: u16,
    bytes: [u8; N],
}

impl<const N: usize> Text<N> {
    pub fn new(text: &str) -> Self {
        let kept = prefix(text, N).as_bytes();
        let mut bytes = [0; N];
        bytes[..kept.len()].copy_from_slice(kept);
        let len = kept.len() as u16;
        Self { len, bytes }
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.bytes[..self.len.into()]).unwrap_or_default()
    }
}

pub const QUERY_BYTES: usize = 256;

/// The start of a statement's text, without its literals. Empty if it is not known.
#[derive(Clone, Copy, Zeroable)]
pub struct Query {
    text: Text<QUERY_BYTES>,
    /// The oid of the role that ran it, which may see it.
    pub role: u32,
}

impl Query {
    pub fn new(text: &str, role: u32) -> Self {
        Self { text: Text::new(text), role }
    }

    pub fn as_str(&self) -> &str {
        self.text.as_str()
    }

    pub fn is_empty(&self) -> bool {
        self.text.len == 0
    }
}

/// For data read without a lock. A read that overlaps a write may mix the two texts.
#[derive(Zeroable)]
pub struct AtomicText<const N: usize>([AtomicU8; N]);

impl<const N: usize> AtomicText<N> {
    pub fn store(&self, text: &str) {
        let terminated = prefix(text, N).bytes().chain([0]);
        for (cell, byte) in self.0.iter().zip(terminated) {
            cell.store(byte, Relaxed);
        }
    }

    /// Whether storing `text` would change nothing.
    pub fn holds(&self, text: &str) -> bool {
        self.load() == prefix(text, N)
    }

    pub fn load(&self) -> String {
        let cells = self.0.iter().map(|cell| cell.load(Relaxed));
        let bytes: Vec<u8> = cells.take_while(|&byte| byte != 0).collect();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_text_is_cut_between_characters() {
        assert_eq!(Text::<4>::new("café!").as_str(), "caf");
        let cell = AtomicText::<4>::zeroed();
        cell.store("abcdef");
        assert_eq!(cell.load(), "abcd");
        cell.store("é");
        assert_eq!(cell.load(), "é");
    }
}
