//! The statements that wait, in all buckets together. Waiters fill the front of the array.

use super::bucket_table::BucketTable;
use crate::base::host::Host;
use crate::base::ids::{BucketRef, ProcessId};
use crate::base::memory::{Locked, SharedMemory};
use crate::base::time::Nanos;
use bytemuck::Zeroable;

/// A statement under several budgets may be in two queues.
const PLACES_PER_PROCESS: usize = 2;

/// Lower goes first: transactions that have written, then by arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Zeroable)]
pub struct Rank {
    pub read_only: bool,
    pub arrived: Nanos,
    pub process: ProcessId,
}

/// What a waiter is short of.
#[derive(Clone, Copy, Debug, PartialEq, Zeroable)]
#[repr(u8)]
pub enum Lack {
    Slot = 0,
    Capacity,
    /// With the position of the threshold in its budget.
    Health(u8),
}

#[derive(Clone, Copy, Zeroable)]
struct QueuedStatement {
    present: bool,
    lack: Lack,
    bucket: u32,
    rank: Rank,
}

impl QueuedStatement {
    fn is(&self, process: ProcessId, bucket: BucketRef) -> bool {
        (self.rank.process, self.bucket) == (process, bucket.index)
    }
}

#[derive(Debug, PartialEq)]
pub enum JoinFailure {
    Full,
    Evicted,
}

/// The most waiters allowed.
#[derive(Clone, Copy)]
pub struct QueueLimits {
    pub in_bucket: u32,
    pub in_all: u32,
}

pub struct Queue {
    waiters: Locked<(), QueuedStatement>,
    buckets: BucketTable,
    host: &'static dyn Host,
}

fn present(waiters: &mut [QueuedStatement]) -> &mut [QueuedStatement] {
    let count = waiters.partition_point(|waiter| waiter.present);
    &mut waiters[..count]
}

fn first_in(waiters: &[QueuedStatement], bucket: u32) -> Option<&QueuedStatement> {
    let here = waiters.iter().filter(|waiter| waiter.bucket == bucket);
    here.min_by_key(|waiter| waiter.rank)
}

impl Queue {
    pub(super) fn new(
        memory: &mut impl SharedMemory,
        buckets: BucketTable,
        host: &'static dyn Host,
    ) -> Self {
        Self { waiters: memory.locked(memory.processes() * PLACES_PER_PROCESS), buckets, host }
    }

    /// What the first in line lacks, if it goes before `rank`.
    pub fn ahead_of(&self, rank: Rank, bucket: BucketRef) -> Option<Lack> {
        self.waiters.with_rows(|(), waiters| {
            let first = first_in(present(waiters), bucket.index)?;
            (first.rank < rank).then_some(first.lack)
        })
    }

    pub fn join(
        &self,
        rank: Rank,
        bucket: BucketRef,
        lack: Lack,
        room: QueueLimits,
    ) -> Result<(), JoinFailure> {
        self.waiters.with_rows(|(), waiters| {
            let count = present(waiters).len();
            let here = self.buckets.get(bucket).users().waiting();
            // One bucket's waiters must not keep every other bucket from having any.
            let is_full = count >= room.in_all as usize && (here > 0 || room.in_all == 0);
            if is_full || count >= waiters.len() || here >= room.in_bucket {
                return Err(JoinFailure::Full);
            }
            (self.buckets.add_waiter(bucket)).map_err(|_| JoinFailure::Evicted)?;
            waiters[count] = QueuedStatement { present: true, lack, bucket: bucket.index, rank };
            Ok(())
        })
    }

    pub fn note_lack(&self, process: ProcessId, bucket: BucketRef, lack: Lack) {
        self.waiters.with_rows(|(), waiters| {
            let mut waiters = present(waiters).iter_mut();
            if let Some(waiter) = waiters.find(|waiter| waiter.is(process, bucket)) {
                waiter.lack = lack;
            }
        });
    }

    /// Leaves, and wakes the next in line if this process was the first.
    pub fn leave(&self, process: ProcessId, bucket: BucketRef) {
        let next = self.waiters.with_rows(|(), waiters| {
            let waiters = present(waiters);
            let at = (waiters.iter()).position(|waiter| waiter.is(process, bucket))?;
            let (rank, last) = (waiters[at].rank, waiters.len() - 1);
            waiters.swap(at, last);
            waiters[last].present = false;
            self.buckets.get(bucket).remove_waiter();
            let next = first_in(&waiters[..last], bucket.index)?;
            (next.rank > rank).then_some(next.rank.process)
        });
        if let Some(process) = next {
            self.host.wake(process);
        }
    }

    #[inline(never)]
    pub fn wake_first(&self, bucket: BucketRef) {
        let first = self.waiters.with_rows(|(), waiters| {
            first_in(present(waiters), bucket.index).map(|waiter| waiter.rank.process)
        });
        if let Some(process) = first {
            self.host.wake(process);
        }
    }

    /// Wakes the first of every line: for news that no bucket hears, such as a health sample.
    pub fn wake_every_first(&self) {
        let mut lines: Vec<(u32, Rank)> = self.waiters.with_rows(|(), waiters| {
            let waiters = present(waiters).iter();
            waiters.map(|waiter| (waiter.bucket, waiter.rank)).collect()
        });
        lines.sort_unstable();
        lines.dedup_by_key(|(bucket, _)| *bucket);
        for (_, rank) in lines {
            self.host.wake(rank.process);
        }
    }
}
