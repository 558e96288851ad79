//! Gives each rule a counter, which it keeps for as long as it stays in the policy.

use super::RuleSet;
use crate::base::time::UnixMicros;
use crate::policy::config::{MAX_RULES, Rule};
use ahash::AHashMap;
use serde::{Deserialize, Serialize};
use std::hash::{Hash, Hasher};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Leaves room for throttles beside a full policy. Rules beyond these are not counted.
pub const COUNTER_SLOTS: usize = (MAX_RULES + 1).next_power_of_two();

/// Equal for rules that differ only in their spelling, description or expiry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RuleId(u64);

impl RuleId {
    pub fn of(rule: &Rule) -> Self {
        let mut hasher = ChainedHasher(0);
        rule.meaning().hash(&mut hasher);
        Self(hasher.finish())
    }

    /// A hash of the rule and its expiry, which is the same on every server that runs this version.
    pub(crate) fn hash_with(self, expires_at: Option<UnixMicros>) -> u64 {
        xxh3_64_with_seed(&expires_at.unwrap_or(super::NEVER).to_le_bytes(), self.0)
    }
}

/// Seeds the hash of each piece with that of the last. A rule has many short pieces, for which this is
/// much faster than xxh3's own streaming.
struct ChainedHasher(u64);

impl Hasher for ChainedHasher {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.0 = xxh3_64_with_seed(bytes, self.0);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// A serial number. No two rules of a set have the same slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CounterId(pub u32);

impl CounterId {
    pub const NONE: Self = Self(0);

    pub fn slot(self) -> usize {
        self.0 as usize % COUNTER_SLOTS
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RuleCounters {
    /// `rules` and `ids` are indexed by a rule's number.
    rules: Vec<RuleId>,
    ids: Vec<CounterId>,
    /// Slots are given out in turn, so that a removed rule's is not reused at once.
    last_serial: u32,
}

impl RuleCounters {
    pub fn new(rules: Vec<RuleId>, old: &Self) -> Self {
        let kept: AHashMap<_, _> = old.iter().collect();
        let mut ids: Vec<_> =
            rules.iter().map(|rule| kept.get(rule).copied().unwrap_or(CounterId::NONE)).collect();
        let mut taken = vec![false; COUNTER_SLOTS];
        taken[CounterId::NONE.slot()] = true;
        ids.iter().for_each(|id| taken[id.slot()] = true);
        let serials = (1..=COUNTER_SLOTS as u32).map(|step| old.last_serial.wrapping_add(step));
        let free = serials.map(CounterId).filter(|id| !taken[id.slot()]);
        let mut last_serial = old.last_serial;
        for (id, new) in ids.iter_mut().filter(|id| **id == CounterId::NONE).zip(free) {
            (*id, last_serial) = (new, new.0);
        }
        Self { rules, ids, last_serial }
    }

    #[inline]
    pub fn of(&self, rule: u32) -> CounterId {
        self.ids.get(rule as usize).copied().unwrap_or(CounterId::NONE)
    }

    fn iter(&self) -> impl Iterator<Item = (RuleId, CounterId)> {
        self.rules.iter().copied().zip(self.ids.iter().copied())
    }
}

impl RuleSet {
    /// Gives each rule that is also in `old` the counter that it had there.
    pub fn following(mut self, old: &Self) -> Self {
        self.counters = RuleCounters::new(self.counters.rules, &old.counters);
        self
    }

    /// Each rule's counter. Inert rules, and rules of budgets in mode off, have none.
    pub fn counters(&self) -> impl Iterator<Item = (RuleId, CounterId)> {
        self.counters.iter()
    }
}
