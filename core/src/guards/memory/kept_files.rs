//! Temporary files that outlast their statement, such as those of a cursor `WITH HOLD`. They count
//! towards the `max_temp` of that statement's buckets until the cursor is closed.

use super::look::Limit;
use super::{Group, Resource, System};
use crate::base::size::Bytes;
use crate::base::time::Nanos;
use crate::measure::process::Process;
use crate::policy::Policy;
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

    pub fn of(&self, group: Group) -> Bytes {
        let key = key_of(group).filter(|_| self.total() > 0);
        let found = key.and_then(|key| self.buckets.iter().find(|it| it.0.load(Relaxed) == key));
        found.map_or(0, |(_, size)| size.load(Relaxed))
    }

    pub fn clear(&self) {
        self.total.store(0, Relaxed);
    }
}

/// It stays the same when an idle bucket is evicted and comes back.
fn key_of(group: Group) -> Option<u64> {
    match group {
        Group::Bucket { bucket, .. } => Some(bucket.identity()),
        Group::Guarded => None,
    }
}

#[derive(Default)]
pub struct KeptFiles {
    /// The buckets of each file, by device and inode.
    owners: HashMap<(u64, u64), Vec<u64>>,
    /// The last statement that wrote files under a `max_temp`: when it began, and its buckets.
    writer: Option<(Nanos, Vec<u64>)>,
    has_closed_cursor: bool,
}

impl KeptFiles {
    /// At a checkpoint of a statement that has written files.
    pub fn note_writer(&mut self, me: &Process, policy: &Policy) {
        let limits = Limit::all_of(me, Resource::Temp, policy);
        let buckets = Vec::from_iter(limits.filter_map(|it| key_of(it.group)));
        if !buckets.is_empty() {
            self.writer = Some((me.since.load(Relaxed), buckets));
        }
    }

    pub fn note_closed_cursor(&mut self) {
        self.has_closed_cursor = !self.owners.is_empty();
    }

    pub fn needs_recount(&self) -> bool {
        self.writer.is_some() || self.has_closed_cursor
    }

    /// Between two statements of the process with this `pid`.
    pub fn recount(&mut self, shared: &SharedKeptFiles, pid: i32, system: &impl System) {
        let Self { mut owners, writer, .. } = std::mem::take(self);
        let (mut sizes, mut total) = (HashMap::<u64, Bytes>::new(), 0);
        for file in system.temp_files().into_iter().filter(|it| it.pid == pid) {
            let id = (file.device, file.inode);
            let is_writers = |since: Nanos| file.written_at >= system.date_of(since);
            let new_owner = || writer.clone().filter(|it| is_writers(it.0)).map(|it| it.1);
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
