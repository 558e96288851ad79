//! Finds the bucket of a budget and key, and makes room for new ones.

use super::bucket::{Bucket, EntryFailure};
use super::text::AtomicText;
use super::{Host, Totals, hasher, search, window};
use crate::policy::{BudgetId, LiveBudget, Policy};
use crate::time::Nanos;
use bytemuck::Zeroable;
use std::num::NonZeroU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

/// Keys are told apart by their whole text, and shown up to this length.
pub const KEY_BYTES: usize = 255;

#[derive(Zeroable)]
pub struct Label {
    keyed: AtomicBool,
    key: AtomicText<KEY_BYTES>,
}

/// A bucket as it was found. Unless the holder runs or waits there, it may be evicted at any time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BucketRef {
    pub(super) index: u32,
    identity: NonZeroU64,
}

impl BucketRef {
    #[inline]
    pub(crate) fn identity(self) -> u64 {
        self.identity.get()
    }

    pub(super) fn parts(self) -> (u32, u64) {
        (self.index, self.identity.get())
    }

    pub(super) fn from_parts(index: u32, identity: u64) -> Option<Self> {
        Some(Self { index, identity: NonZeroU64::new(identity)? })
    }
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

pub struct BucketTable<'a> {
    /// Apart from the buckets, so that lookups read lines which statements do not write.
    identities: &'a [AtomicU64],
    buckets: &'a [Bucket],
    labels: &'a [Label],
    totals: &'a Totals,
    hasher: ahash::RandomState,
}

impl<'a> BucketTable<'a> {
    /// The three slices have one length.
    pub fn new(
        identities: &'a [AtomicU64],
        buckets: &'a [Bucket],
        labels: &'a [Label],
        totals: &'a Totals,
        seed: u64,
    ) -> Self {
        let hasher = hasher(seed);
        Self { identities, buckets, labels, totals, hasher }
    }

    pub fn find(&self, budget: BudgetId, key: Option<&str>) -> Option<BucketRef> {
        self.find_identity(self.identity(budget, key))
    }

    fn identity(&self, budget: BudgetId, key: Option<&str>) -> u64 {
        self.hasher.hash_one((budget, key)).max(1)
    }

    fn find_identity(&self, identity: u64) -> Option<BucketRef> {
        let index = search(self.identities, identity)? as u32;
        Some(BucketRef { index, identity: NonZeroU64::new(identity)? })
    }

    /// `None` if statements run or wait in every bucket that could make room.
    #[cold]
    pub fn insert(
        &self,
        budget: BudgetId,
        key: Option<&str>,
        policy: &Policy,
        now: Nanos,
        host: &impl Host,
    ) -> Option<BucketRef> {
        let identity = self.identity(budget, key);
        let inserted = host.inserting(|| {
            if let Some(found) = self.find_identity(identity) {
                return Some(found);
            }
            // A statement may enter the victim between the choice and the handover.
            (0..4).find_map(|_| {
                let (index, empty_in) = self.victim(identity, policy, now)?;
                let relabel = || {
                    let label = &self.labels[index];
                    label.keyed.store(key.is_some(), Relaxed);
                    label.key.store(key.unwrap_or_default());
                };
                if !self.buckets[index].hand_over(identity, budget, relabel) {
                    return None;
                }
                self.identities[index].store(identity, Release);
                (self.totals.buckets_evicted).fetch_add((empty_in > 0).into(), Relaxed);
                let index = index as u32;
                Some(BucketRef { index, identity: NonZeroU64::new(identity)? })
            })
        });
        if inserted.is_none() {
            self.totals.buckets_unavailable.fetch_add(1, Relaxed);
        }
        inserted
    }

    /// A vacant place, or else the idle bucket that would be empty soonest, and how soon.
    fn victim(&self, identity: u64, policy: &Policy, now: Nanos) -> Option<(usize, Nanos)> {
        let places = || window(identity, self.identities.len());
        if let Some(vacant) = places().find(|&at| self.identities[at].load(Relaxed) == 0) {
            return Some((vacant, 0));
        }
        let mut soonest: Option<(usize, Nanos)> = None;
        for index in places().filter(|&at| self.buckets[at].users().is_idle()) {
            let owner = policy.budget_with_id(self.buckets[index].budget());
            let empty_in = owner.map_or(0, |budget| budget.empty_in(&self.buckets[index], now));
            if empty_in == 0 {
                return Some((index, 0));
            }
            if soonest.is_none_or(|(_, best)| empty_in < best) {
                soonest = Some((index, empty_in));
            }
        }
        soonest
    }

    /// For a bucket in which the caller runs or waits, or of which a stale reading does no harm.
    #[inline]
    pub fn get(&self, bucket: BucketRef) -> &'a Bucket {
        &self.buckets[bucket.index as usize]
    }

    #[inline]
    pub fn get_unless_evicted(&self, bucket: BucketRef) -> Option<&'a Bucket> {
        Some(self.get(bucket)).filter(|found| found.is_owned_by(bucket.identity.get()))
    }

    pub(super) fn add_waiter(&self, bucket: BucketRef) -> Result<(), EntryFailure> {
        self.get(bucket).add_waiter(bucket.identity.get())
    }

    /// The buckets of the budgets in `policy`.
    pub fn list<'p>(&'p self, policy: &'p Policy) -> impl Iterator<Item = Listed<'p>> {
        (0..self.identities.len())
            .filter(|&index| self.identities[index].load(Acquire) != 0)
            .filter_map(|index| {
                let (bucket, label) = (&self.buckets[index], &self.labels[index]);
                let budget = policy.budget_with_id(bucket.budget())?;
                Some(Listed { budget, bucket, label })
            })
    }
}
