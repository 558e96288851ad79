//! How many events there have been of each budget, outcome and reason, beyond those that are kept.

use super::Outcome;
use super::events::Event;
use crate::base::hash::stable_hash;
use crate::base::slots::FixedSlots;
use crate::base::text::Text;
use crate::base::time::UnixMicros;
use crate::policy::config::MAX_NAME_BYTES;
use bytemuck::Zeroable;

const PLACES: usize = 2048;

#[derive(Clone, Copy, Zeroable)]
pub struct EventCount {
    /// Empty for a guard.
    pub budget: Text<MAX_NAME_BYTES>,
    pub outcome: Outcome,
    pub reason: Text<MAX_NAME_BYTES>,
    pub count: u64,
    pub last_at: UnixMicros,
}

#[derive(Zeroable)]
pub struct EventCounts {
    slots: FixedSlots<PLACES>,
    counts: [EventCount; PLACES],
}

impl EventCounts {
    /// In a full table, the count that has stood still the longest makes room.
    pub fn add(&mut self, event: &Event) {
        let Event { budget, outcome, reason, at, .. } = *event;
        let identity = stable_hash(&(outcome as u8, budget.as_str(), reason.as_str())).max(1);
        let worth = |slot: usize| Some(self.counts[slot].last_at as f64);
        if let Some((slot, is_new)) = self.slots.find_or_insert(identity, worth) {
            let count = if is_new { 1 } else { self.counts[slot].count + 1 };
            self.counts[slot] = EventCount { budget, outcome, reason, count, last_at: at };
        }
    }

    pub fn list(&self) -> Vec<EventCount> {
        self.counts.iter().filter(|it| it.count > 0).copied().collect()
    }

    /// Clears the counts of one budget, or else all.
    pub fn clear(&mut self, only: Option<&str>) {
        let is_meant = |it: &&mut EventCount| only.is_none_or(|name| it.budget.as_str() == name);
        self.counts.iter_mut().filter(is_meant).for_each(|it| *it = EventCount::zeroed());
    }
}
