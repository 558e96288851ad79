//! How many events there have been of each budget, outcome and reason, beyond those that are kept.

use super::events::{Event, Outcome};
use super::text::Text;
use super::window;
use crate::config::MAX_NAME_BYTES;
use crate::time::UnixMicros;
use bytemuck::Zeroable;
use xxhash_rust::xxh3::xxh3_64_with_seed;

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
    /// Zero for a vacant place.
    identities: [u64; PLACES],
    counts: [EventCount; PLACES],
}

impl EventCounts {
    /// Without a vacant place, the count that has stood still the longest makes room.
    pub fn add(&mut self, event: &Event) {
        let Event { budget, outcome, reason, at, .. } = *event;
        let hash = |seed, text: &str| xxh3_64_with_seed(text.as_bytes(), seed);
        let identity = hash(hash(outcome as u64, budget.as_str()), reason.as_str()).max(1);
        let known = window(identity, PLACES).find(|&place| self.identities[place] == identity);
        let place = known.unwrap_or_else(|| {
            let last_used =
                |&place: &usize| (self.identities[place] != 0).then(|| self.counts[place].last_at);
            let place = window(identity, PLACES).min_by_key(last_used).unwrap_or(0);
            self.identities[place] = identity;
            self.counts[place] = EventCount { budget, outcome, reason, count: 0, last_at: at };
            place
        });
        self.counts[place].count += 1;
        self.counts[place].last_at = at;
    }

    pub fn list(&self) -> Vec<EventCount> {
        let places = self.identities.iter().zip(&self.counts);
        places.filter(|(identity, _)| **identity != 0).map(|(_, count)| *count).collect()
    }

    /// Those of one budget, or else all.
    pub fn clear(&mut self, only: Option<&str>) {
        for (identity, count) in self.identities.iter_mut().zip(&self.counts) {
            if only.is_none_or(|budget| count.budget.as_str() == budget) {
                *identity = 0;
            }
        }
    }
}
