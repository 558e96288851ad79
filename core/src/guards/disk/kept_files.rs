//! Temporary files that outlast their statement, such as those of a cursor `WITH HOLD`. They count
//! towards the `max_temp` of that statement's buckets until the cursor is closed.

use super::temp_files::TempFile;
use crate::base::size::Bytes;
use crate::base::time::UnixMicros;
use crate::guards::holdings::{HoldingLimit, Sharers};
use bytemuck::Zeroable;
use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};

/// A connection with files in more buckets publishes the largest.
const MOST_BUCKETS: usize = 8;

#[derive(Zeroable)]
pub struct SharedKeptFiles {
    total: AtomicI64,
    buckets: [(AtomicU64, AtomicI64); MOST_BUCKETS],
}

impl SharedKeptFiles {
    pub fn total(&self) -> Bytes {
        self.total.load(Relaxed)
    }

    pub fn of(&self, sharers: Sharers) -> Option<Bytes> {
        let key = key_of(sharers).filter(|_| self.total() > 0)?;
        Some(self.buckets.iter().find(|it| it.0.load(Relaxed) == key)?.1.load(Relaxed))
    }

    pub fn clear(&self) {
        self.total.store(0, Relaxed);
    }
}

/// A bucket's identity stays the same when it is evicted and comes back.
fn key_of(sharers: Sharers) -> Option<u64> {
    if let Sharers::Bucket(_, bucket) = sharers { Some(bucket.identity.get()) } else { None }
}

#[derive(Clone, Default)]
pub struct KeptFiles {
    /// The buckets of each file, by device and inode.
    owners: HashMap<(u64, u64), Vec<u64>>,
    /// The last statement that wrote files under a `max_temp`: when it began, and its buckets.
    writer: Option<(UnixMicros, Vec<u64>)>,
    has_closed_cursor: bool,
}

impl KeptFiles {
    /// At a checkpoint of a statement that has written files.
    pub fn note_writer(&mut self, began: UnixMicros, limits: impl Iterator<Item = HoldingLimit>) {
        let buckets = Vec::from_iter(limits.filter_map(|it| key_of(it.sharers)));
        if !buckets.is_empty() {
            self.writer = Some((began, buckets));
        }
    }

    pub fn note_closed_cursor(&mut self) {
        self.has_closed_cursor = !self.owners.is_empty();
    }

    pub fn needs_recount(&self) -> bool {
        self.writer.is_some() || self.has_closed_cursor
    }

    /// Between two statements, with all the files of this process.
    pub fn recount(&mut self, shared: &SharedKeptFiles, files: impl Iterator<Item = TempFile>) {
        let Self { mut owners, writer, .. } = std::mem::take(self);
        let (mut sizes, mut total) = (HashMap::<u64, Bytes>::new(), 0);
        for file in files {
            let id = (file.device, file.inode);
            let new_owner = || writer.clone().filter(|it| file.written_at >= it.0).map(|it| it.1);
            if let Some(buckets) = owners.remove(&id).or_else(new_owner) {
                buckets.iter().for_each(|&it| *sizes.entry(it).or_default() += file.size);
                total += file.size;
                self.owners.insert(id, buckets);
            }
        }
        let mut sizes = Vec::from_iter(sizes);
        sizes.sort_unstable_by_key(|&(_, size)| Reverse(size));
        sizes.resize(MOST_BUCKETS, (0, 0));
        for (place, (key, size)) in shared.buckets.iter().zip(sizes) {
            place.0.store(key, Relaxed);
            place.1.store(size, Relaxed);
        }
        shared.total.store(total, Relaxed);
    }
}
