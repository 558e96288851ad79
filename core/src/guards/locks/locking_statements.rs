//! Recognises a row lock that is used as a mutex.
//!
//! One instance of a program runs `SELECT ... FOR UPDATE` and stays idle while it works on another
//! connection. A second instance waits in the same statement. Closing the first would let both work.

use crate::base::hash::stable_hash;
use crate::base::time::UnixMicros;

/// A transaction's further locking statements are not remembered.
const MOST: usize = 8;

/// The statements such as `SELECT ... FOR UPDATE` that one transaction has run.
#[derive(Clone, Copy)]
pub struct LockingStatements {
    transaction: u32,
    ids: [u64; MOST],
    count: usize,
    /// The latest one, with the time of the client's message that ran it.
    latest: Option<(u64, UnixMicros)>,
}

impl LockingStatements {
    pub const NONE: Self = Self { transaction: 0, ids: [0; MOST], count: 0, latest: None };

    /// The text is used only where there is no query id.
    pub fn id<'a>(query_id: i64, text: impl FnOnce() -> &'a [u8]) -> u64 {
        if query_id == 0 { stable_hash(&text()) } else { query_id.cast_unsigned() }
    }

    pub fn note(&mut self, id: u64, transaction: u32, sent_at: UnixMicros) {
        if self.transaction != transaction {
            (self.transaction, self.count) = (transaction, 0);
        }
        if self.count < MOST && !self.ids[..self.count].contains(&id) {
            self.ids[self.count] = id;
            self.count += 1;
        }
        self.latest = Some((id, sent_at));
    }

    /// Drops what is not about this transaction, and a `latest` from an earlier message.
    pub fn as_of(mut self, transaction: u32, sent_at: UnixMicros) -> Self {
        self.latest = self.latest.filter(|&(_, at)| at == sent_at);
        if self.transaction == transaction { self } else { Self::NONE }
    }

    /// The fingerprint of the one that is running. `client` is the user and the application name.
    pub fn running(&self, client: (&str, &str)) -> Option<u64> {
        self.latest.map(|(id, _)| stable_hash(&(id, client)))
    }

    pub fn fingerprints(&self, client: (&str, &str)) -> Vec<u64> {
        self.ids[..self.count].iter().map(|&id| stable_hash(&(id, client))).collect()
    }
}
