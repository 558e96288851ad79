//! How many statements each rule has matched.
//!
//! A backend counts in a small table that only it writes. It adds an entry to the rule's total when
//! another rule needs the place, and a reader sums both. So counting takes no locked instruction.

use super::process::Process;
use crate::base::memory::SharedMemory;
use crate::policy::rules::{COUNTER_SLOTS, CounterId};
use bytemuck::Zeroable;
use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const OWN_PLACES: usize = 32;
/// The rest of a total tells the counters that have had its slot apart.
const COUNT_BITS: u32 = 48;
const COUNT_MASK: u64 = (1 << COUNT_BITS) - 1;
const TURNS: u64 = (1 << u32::BITS) / COUNTER_SLOTS as u64;
const MAX_READS: usize = 4;

/// Each entry is a counter's id above its count.
#[derive(Zeroable)]
#[repr(align(64))]
pub struct OwnCounts([AtomicU64; OWN_PLACES]);

#[derive(Zeroable)]
pub struct RuleTotals([AtomicU64; COUNTER_SLOTS]);

fn split(entry: u64) -> (CounterId, u32) {
    (CounterId((entry >> u32::BITS) as u32), entry as u32)
}

fn turn_of(id: CounterId) -> u64 {
    u64::from(id.0) / COUNTER_SLOTS as u64
}

impl OwnCounts {
    /// Only for the process that these belong to.
    #[inline(always)]
    pub fn count(&self, id: CounterId, totals: &RuleTotals) {
        let place = &self.0[id.0 as usize % OWN_PLACES];
        let entry = place.load(Relaxed);
        let (holder, count) = split(entry);
        if holder == id && count < u32::MAX {
            return place.store(entry + 1, Relaxed);
        }
        std::hint::cold_path();
        place.store(u64::from(id.0) << u32::BITS | 1, Release);
        totals.add(holder, count.into());
    }
}

impl RuleTotals {
    #[cold]
    fn add(&self, id: CounterId, count: u64) {
        let _unless_outlived = self.0[id.slot()].fetch_update(Release, Relaxed, |total| {
            let before = match turn_of(id).wrapping_sub(total >> COUNT_BITS) % TURNS {
                0 => total,
                ahead if ahead < TURNS / 2 => 0,
                // A later rule has the slot.
                _ => return None,
            };
            Some(turn_of(id) << COUNT_BITS | before.wrapping_add(count) & COUNT_MASK)
        });
    }

    fn get(&self, id: CounterId) -> u64 {
        let total = self.0[id.slot()].load(Acquire);
        if total >> COUNT_BITS == turn_of(id) { total & COUNT_MASK } else { 0 }
    }
}

pub struct RuleCounts {
    pub totals: &'static RuleTotals,
    processes: &'static [Process],
}

impl RuleCounts {
    pub fn new(memory: &mut impl SharedMemory, processes: &'static [Process]) -> Self {
        Self { totals: memory.one(), processes }
    }

    /// The count of each of `ids`.
    pub fn matched(&self, ids: impl IntoIterator<Item = CounterId>) -> BTreeMap<CounterId, u64> {
        let totals = self.totals;
        let mut unsure: Vec<_> = ids.into_iter().filter(|&id| id != CounterId::NONE).collect();
        let mut counts = BTreeMap::new();
        // An entry that moves to its total meanwhile would be missed, and so the count would go back.
        for _ in 0..MAX_READS {
            let before: Vec<_> = unsure.iter().map(|&id| (id, totals.get(id))).collect();
            let mut own = BTreeMap::<_, u64>::new();
            for entry in self.processes.iter().flat_map(|process| &process.rule_counts.0) {
                let (id, count) = split(entry.load(Acquire));
                *own.entry(id).or_default() += u64::from(count);
            }
            unsure.clear();
            for (id, total) in before {
                counts.insert(id, (total + own.get(&id).unwrap_or(&0)) & COUNT_MASK);
                unsure.extend((totals.get(id) != total).then_some(id));
            }
            if unsure.is_empty() {
                break;
            }
        }
        counts
    }

    /// The backends' entries are not ours to write, so the totals make up for them.
    pub fn clear_matched(&self, ids: impl IntoIterator<Item = CounterId>) {
        for (id, count) in self.matched(ids) {
            if count > 0 {
                self.totals.add(id, count.wrapping_neg());
            }
        }
    }
}
