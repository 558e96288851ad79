//! A map from text to text in one reusable buffer of bounded size.

use super::MAX_KEYS;
use ahash::RandomState;
use hashbrown::HashTable;

/// Up to this many keys, comparing them all is faster than hashing one.
const FEW_KEYS: usize = 12;
/// `clear` keeps buffers up to these sizes.
const KEPT_BYTES: usize = 64 * 1024;
const KEPT_KEYS: usize = 256;
/// Replaced pairs may take this much room, or as much as the current ones if that is more.
const TOLERATED_STALE_BYTES: usize = 8 * 1024;

/// A key and the value that follows it, as positions in the text.
#[derive(Clone, Copy)]
struct StoredTag {
    start: usize,
    middle: usize,
    end: usize,
    /// The value may be a literal of SQL that was commented out.
    may_be_sql: bool,
}

impl StoredTag {
    #[inline]
    fn append(text: &mut String, key: &str, value: &str, may_be_sql: bool) -> Self {
        let start = text.len();
        text.push_str(key);
        text.push_str(value);
        Self { start, middle: start + key.len(), end: text.len(), may_be_sql }
    }

    #[inline]
    fn key(self, text: &str) -> &str {
        text.get(self.start..self.middle).unwrap_or_default()
    }

    #[inline]
    fn value(self, text: &str) -> &str {
        text.get(self.middle..self.end).unwrap_or_default()
    }
}

#[derive(Clone, Default)]
pub struct Store {
    text: String,
    /// How much of `text` belongs to replaced pairs.
    stale_bytes: usize,
    /// Changes places with `text` when that is compacted.
    spare: String,
    entries: Vec<StoredTag>,
    /// Positions in `entries`. Empty while there are few.
    index: HashTable<usize>,
    hasher: RandomState,
}

impl Store {
    #[inline]
    pub fn clear(&mut self) {
        if self.text.capacity().max(self.spare.capacity()) > KEPT_BYTES
            || self.entries.capacity() > KEPT_KEYS
        {
            *self = Self::default();
        }
        self.text.clear();
        self.stale_bytes = 0;
        self.entries.clear();
        self.index.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        Some(self.entries[self.position(key)?].value(&self.text))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        let entries = self.entries.iter();
        entries.map(|entry| (entry.key(&self.text), entry.value(&self.text)))
    }

    /// Like `iter`, with whether each pair may be SQL that was commented out.
    pub fn iter_marked(&self) -> impl Iterator<Item = (&str, &str, bool)> {
        let entries = self.entries.iter();
        entries.map(|it| (it.key(&self.text), it.value(&self.text), it.may_be_sql))
    }

    #[inline]
    pub fn set(&mut self, key: &str, value: &str, may_be_sql: bool) {
        if let Some(position) = self.position(key) {
            self.replace(position, key, value, may_be_sql);
        } else if self.entries.len() < MAX_KEYS {
            self.entries.push(StoredTag::append(&mut self.text, key, value, may_be_sql));
            if self.entries.len() > FEW_KEYS {
                self.extend_index();
            }
        }
    }

    #[inline]
    fn position(&self, key: &str) -> Option<usize> {
        let has_key = |entry: &StoredTag| {
            entry.middle - entry.start == key.len() && entry.key(&self.text) == key
        };
        if self.index.is_empty() {
            return self.entries.iter().position(has_key);
        }
        let hash = self.hasher.hash_one(key);
        let found = self.index.find(hash, |&at| has_key(&self.entries[at]));
        found.copied()
    }

    fn extend_index(&mut self) {
        let hash = |&at: &usize| self.hasher.hash_one(self.entries[at].key(&self.text));
        for position in self.index.len()..self.entries.len() {
            self.index.insert_unique(hash(&position), position, hash);
        }
    }

    fn replace(&mut self, position: usize, key: &str, value: &str, may_be_sql: bool) {
        let old = self.entries[position];
        if old.value(&self.text) == value {
            return;
        }
        self.entries[position] = StoredTag::append(&mut self.text, key, value, may_be_sql);
        self.stale_bytes += old.end - old.start;
        if self.stale_bytes > TOLERATED_STALE_BYTES.max(self.text.len() / 2) {
            self.compact();
        }
    }

    fn compact(&mut self) {
        let Self { text, spare, .. } = self;
        for entry in &mut self.entries {
            *entry = StoredTag::append(spare, entry.key(text), entry.value(text), entry.may_be_sql);
        }
        std::mem::swap(text, spare);
        spare.clear();
        self.stale_bytes = 0;
    }
}
