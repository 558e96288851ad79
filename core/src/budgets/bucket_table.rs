//! Finds the bucket of a budget and key, and makes room for new ones.

use super::bucket::{Bucket, EntryFailure};
use crate::base::hash::hasher;
use crate::base::ids::{BucketRef, BudgetId};
use crate::base::memory::{Locked, SharedMemory};
use crate::base::slots::Slots;
use crate::base::text::AtomicText;
use crate::base::time::Nanos;
use crate::decisions::events::KEY_BYTES;
use crate::policy::{LiveBudget, Policy};
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

#[derive(Zeroable)]
struct Label {
    keyed: AtomicBool,
    key: AtomicText<KEY_BYTES>,
}

pub struct Listed<'a> {
    pub budget: &'a LiveBudget,
    pub bucket: &'a Bucket,
    label: &'a Label,
}

impl Listed<'_> {
    pub fn key(&self) -> Option<String> {
        (self.label.keyed.load(Relaxed)).then(|| self.label.key.load())
    }
}

impl LiveBudget {
    pub fn debt(&self, bucket: &Bucket, now: Nanos) -> Nanos {
        self.burst.map_or(0, |_| bucket.debt(&self.drain, now))
    }

    pub fn empty_in(&self, bucket: &Bucket, now: Nanos) -> Nanos {
        match self.debt(bucket, now) {
            0 => 0,
            debt => self.drain.time_to_drain(debt),
        }
    }
}

#[derive(Clone)]
#[repr(C)]
pub struct BucketTable {
    buckets: &'static [Bucket],
    /// Apart from the buckets, so that lookups read cache lines which statements do not write.
    slots: Slots,
    labels: &'static [Label],
    hasher: ahash::RandomState,
    inserting: Locked<()>,
    /// How often a bucket with debt was evicted, and how often no bucket could be.
    pub evicted: &'static AtomicU64,
    pub unavailable: &'static AtomicU64,
}

impl BucketTable {
    pub fn new(memory: &mut impl SharedMemory, size: usize, seed: u64) -> Self {
        Self {
            buckets: memory.slice(size),
            slots: Slots(memory.slice(size)),
            labels: memory.slice(size),
            hasher: hasher(seed),
            inserting: memory.locked(0),
            evicted: memory.one(),
            unavailable: memory.one(),
        }
    }

    pub fn find(&self, budget: BudgetId, key: Option<&str>) -> Option<BucketRef> {
        let identity = self.identity(budget, key);
        BucketRef::new(self.slots.find(identity)?, identity)
    }

    fn identity(&self, budget: BudgetId, key: Option<&str>) -> u64 {
        self.hasher.hash_one((budget, key)).max(1)
    }

    /// Evicts the idle bucket that would be empty soonest. `None` if statements run or wait in every
    /// bucket that could make room.
    #[cold]
    pub fn insert(
        &self,
        budget: BudgetId,
        key: Option<&str>,
        policy: &Policy,
        now: Nanos,
    ) -> Option<BucketRef> {
        let identity = self.identity(budget, key);
        let empty_in = |slot: usize| {
            let bucket = Some(&self.buckets[slot]).filter(|it| it.users().is_idle())?;
            Some(policy.budget_with_id(bucket.budget()).map_or(0, |it| it.empty_in(bucket, now))
                as f64)
        };
        let replace = |_| {
            let (slot, lost) = self.slots.choose(identity, empty_in)?;
            let relabel = || {
                self.labels[slot].keyed.store(key.is_some(), Relaxed);
                self.labels[slot].key.store(key.unwrap_or_default());
            };
            self.buckets[slot].hand_over(identity, budget, relabel).then_some(())?;
            self.slots.assign(slot, identity);
            self.evicted.fetch_add((lost > 0.0).into(), Relaxed);
            Some(slot)
        };
        // A statement may enter the chosen bucket before it is handed over, hence the retries.
        let slot = self
            .inserting
            .with(|()| self.slots.find(identity).or_else(|| (0..4).find_map(replace)));
        self.unavailable.fetch_add(slot.is_none().into(), Relaxed);
        BucketRef::new(slot?, identity)
    }

    /// For a bucket in which the caller runs or waits, or of which a stale reading does no harm.
    #[inline]
    pub fn get(&self, bucket: BucketRef) -> &'static Bucket {
        &self.buckets[bucket.index as usize]
    }

    #[inline]
    pub fn get_unless_evicted(&self, bucket: BucketRef) -> Option<&'static Bucket> {
        Some(self.get(bucket)).filter(|found| found.is_owned_by(bucket.identity.get()))
    }

    pub(super) fn add_waiter(&self, bucket: BucketRef) -> Result<(), EntryFailure> {
        self.get(bucket).add_waiter(bucket.identity.get())
    }

    /// The buckets of the budgets in `policy`.
    pub fn list<'p>(&'p self, policy: &'p Policy) -> impl Iterator<Item = Listed<'p>> {
        self.slots.occupied().filter_map(|index| {
            let (bucket, label) = (&self.buckets[index], &self.labels[index]);
            let budget = policy.budget_with_id(bucket.budget())?;
            Some(Listed { budget, bucket, label })
        })
    }
}
