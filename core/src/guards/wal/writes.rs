//! Tells a write from a read. A read makes WAL too, when it prunes a page or sets its hint bits.

use crate::base::size::Bytes;

/// What a statement is for, as far as its plan or its command says.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Writes,
    /// `DROP`, `TRUNCATE` or `CHECKPOINT`.
    FreesSpace,
    /// It reads, or calls functions that may write.
    Unknown,
}

/// A process's counters, which only a statement's effects change.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Effects {
    /// Zero while the transaction has no id.
    pub transaction: u32,
    /// The transaction's command counter, which advances after each write.
    pub command: u32,
    pub wal_records: i64,
    pub wal_bytes: Bytes,
    pub pages_visited: i64,
}

/// A read's visit to a page makes at most a record for pruning and one for hint bits, each with an image.
const RECORDS_PER_VISIT: i64 = 2;
const BYTES_PER_VISIT: Bytes = RECORDS_PER_VISIT * 9000;

impl Effects {
    /// Whether the process has done more since `before` than a read can.
    pub fn has_written_since(self, before: Self) -> bool {
        let (visits, records) =
            (self.pages_visited - before.pages_visited, self.wal_records - before.wal_records);
        // A new transaction id means a commit record, even if nothing else is written.
        let has_changed_data = self.transaction != 0
            && (self.transaction != before.transaction
                || (self.command != before.command && records > 0));
        has_changed_data
            || records > visits * RECORDS_PER_VISIT
            || self.wal_bytes - before.wal_bytes > visits * BYTES_PER_VISIT
    }
}
