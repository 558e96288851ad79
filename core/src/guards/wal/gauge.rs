//! How much more WAL fits on its file system.
//!
//! The watch reads that often enough that nobody else needs to. A writer reads it too if the last
//! reading is so old that the reserve could have been reached since.

use super::WalServer;
use crate::base::size::{Bytes, GIGABYTE};
use crate::base::time::{MILLISECOND, Nanos, SECOND};
use crate::policy::Policy;
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};

/// In bytes a nanosecond: more than any server writes.
const FASTEST_FALL: Bytes = 4;
const BETWEEN_READINGS: (Nanos, Nanos) = (2 * MILLISECOND, 200 * MILLISECOND);
/// While writes are refused, only more space can change anything.
const BETWEEN_READINGS_WHEN_FULL: Nanos = 100 * MILLISECOND;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct WalDisk {
    pub size: Bytes,
    pub free: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WalSpace {
    /// Free space, and files that Postgres has ready for reuse.
    pub room: Bytes,
    pub min_free: Bytes,
    pub reserve: Bytes,
    /// The room has reached the reserve, so writes are refused.
    pub is_full: bool,
    /// When the room was last seen to shrink below `min_free`, or zero.
    pub fell_at: Nanos,
}

impl WalSpace {
    pub fn is_low_and_falling(self, now: Nanos) -> bool {
        self.room <= self.min_free && self.fell_at != 0 && now - self.fell_at < SECOND
    }
}

#[derive(Zeroable)]
pub struct WalGauge {
    sizes: [AtomicI64; 3],
    is_full: AtomicBool,
    fell_at: AtomicI64,
    read_at: AtomicI64,
    /// How long the last reading holds.
    holds_for: AtomicI64,
}

/// Postgres needs a whole new segment at a time, and a checkpoint makes one more in advance. The third is
/// for commits. The part that grows with the disk is for what a large server writes before it is stopped.
fn reserve(disk: Bytes, segment: Bytes) -> Bytes {
    (3 * segment + (disk / 100).min(GIGABYTE)).min(disk / 3).max(2 * segment)
}

/// How many segments in a row exist on one side of the current one. It asks about few of them.
pub fn count_segments(exists: impl Fn(i64) -> bool) -> i64 {
    let mut missing = 1;
    while exists(missing) {
        missing *= 2;
    }
    let mut present = missing / 2;
    while missing - present > 1 {
        let middle = present.midpoint(missing);
        *(if exists(middle) { &mut present } else { &mut missing }) = middle;
    }
    present
}

impl WalGauge {
    pub fn last(&self) -> WalSpace {
        let [room, min_free, reserve] = self.sizes.each_ref().map(|it| it.load(Relaxed));
        let (is_full, fell_at) = (self.is_full.load(Relaxed), self.fell_at.load(Relaxed));
        WalSpace { room, min_free, reserve, is_full, fell_at }
    }

    /// For a writer.
    pub fn current(&self, server: &impl WalServer, policy: &Policy, now: Nanos) -> WalSpace {
        self.read_after(self.holds_for.load(Relaxed), server, policy, now)
    }

    /// For the watch. Also returns how soon it must read again.
    pub fn watch(&self, server: &impl WalServer, policy: &Policy, now: Nanos) -> (WalSpace, Nanos) {
        let gap = || (self.holds_for.load(Relaxed) / 2).clamp(5 * MILLISECOND, BETWEEN_READINGS.1);
        (self.read_after(gap(), server, policy, now), gap())
    }

    fn read_after(
        &self,
        age: Nanos,
        server: &impl WalServer,
        policy: &Policy,
        now: Nanos,
    ) -> WalSpace {
        let is_due = |read_at| (now - read_at >= age).then_some(now);
        if self.read_at.fetch_update(Relaxed, Relaxed, is_due).is_err() {
            return self.last();
        }
        // A file system that tells nothing is taken to have room.
        let WalDisk { size, free } = server.disk().unwrap_or(WalDisk { size: 0, free: 1 << 50 });
        let (segment, before) = (server.segment_size(), self.last());
        let (min_free, reserve) = (policy.settings.min_free_disk.of(size), reserve(size, segment));
        let mut room = free;
        if free <= min_free.max(2 * reserve) {
            let end = server.end();
            let ready = count_segments(|ahead| server.has_segment(end / segment + ahead));
            room += (ready + 1) * segment - end % segment;
            // Tables cannot use those files, and a checkpoint fails too if no space at all is free.
            if server.shares_disk_with_data() {
                room = room.min(3 * free);
            }
        }
        let is_full = room < reserve + if before.is_full { segment / 4 } else { 0 };
        self.sizes.iter().zip([room, min_free, reserve]).for_each(|(at, it)| at.store(it, Relaxed));
        self.is_full.store(is_full, Relaxed);
        if room < before.room && room <= min_free {
            self.fell_at.store(now, Relaxed);
        }
        let until_full = ((room - reserve) / FASTEST_FALL).max(BETWEEN_READINGS.0);
        self.holds_for
            .store(if is_full { BETWEEN_READINGS_WHEN_FULL } else { until_full }, Relaxed);
        self.last()
    }
}
