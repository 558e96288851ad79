//! Moving averages for each user, database and query id.
//!
//! Two backends that update one pattern at once may lose one run's weight. That is cheaper than a
//! lock, and harmless in an average.

use super::{Cost, Ending, Observation};
use crate::base::hash::hasher;
use crate::base::memory::{Locked, SharedMemory};
use crate::base::slots::Slots;
use crate::base::text::{AtomicText, QUERY_BYTES, Query};
use crate::base::time::{MINUTE, Nanos};
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64};

/// The weight of the latest run in an average.
const WEIGHT: f64 = 0.2;
/// A pattern not seen for this long is worth half as much when room is needed.
const STALE_AFTER: Nanos = 60 * MINUTE;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct PatternKey {
    pub user: u32,
    pub database: u32,
    pub query_id: i64,
    /// `query_id` is a hash of the text, since Postgres computed none.
    pub by_text: bool,
}

/// Times in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub struct Averages {
    pub calls: u64,
    pub cpu: f64,
    pub wall: f64,
    /// Zero without a plan.
    pub plan_cost: f64,
}

impl Averages {
    pub(super) fn estimate(&self, plan_cost: f64) -> Cost {
        let planned = plan_cost > 0.0 && self.plan_cost > 0.0;
        let scale = if planned { plan_cost / self.plan_cost } else { 1.0 };
        Cost::estimated(self.cpu * scale, self.wall * scale)
    }
}

#[derive(Zeroable)]
struct AtomicFloat(AtomicU64);

impl AtomicFloat {
    fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Relaxed))
    }

    fn move_towards(&self, value: f64, weight: f64) -> f64 {
        let moved = self.get() * (1.0 - weight) + value * weight;
        self.0.store(moved.to_bits(), Relaxed);
        moved
    }
}

#[derive(Zeroable)]
pub struct Pattern {
    calls: AtomicU64,
    cpu: AtomicFloat,
    wall: AtomicFloat,
    plan_cost: AtomicFloat,
    seen_at: AtomicI64,
    /// The first refusal on its estimate, or the last probe. Zero if neither.
    refused_since: AtomicI64,
    query_id: AtomicI64,
    user: AtomicU32,
    database: AtomicU32,
    by_text: AtomicBool,
    has_query: AtomicBool,
    /// Written and read under the table's lock, so that it is never shown as another role's.
    query: AtomicText<QUERY_BYTES>,
}

impl Pattern {
    pub fn key(&self) -> PatternKey {
        PatternKey {
            user: self.user.load(Relaxed),
            database: self.database.load(Relaxed),
            query_id: self.query_id.load(Relaxed),
            by_text: self.by_text.load(Relaxed),
        }
    }

    pub fn lacks_query(&self) -> bool {
        !self.has_query.load(Relaxed)
    }

    pub fn averages(&self) -> Averages {
        Averages {
            calls: self.calls.load(Acquire),
            cpu: self.cpu.get(),
            wall: self.wall.get(),
            plan_cost: self.plan_cost.get(),
        }
    }

    pub(super) fn learn(&self, observation: &Observation, now: Nanos) -> Averages {
        let (runs, known) = (f64::from(observation.runs), self.calls.load(Relaxed) as f64);
        let weight = if observation.kind == Ending::Probe {
            self.refused_since.store(0, Relaxed);
            1.0
        } else {
            // A plain mean at first, so that the first run does not outweigh the next ones.
            (runs / (known + runs)).max(WEIGHT)
        };
        self.seen_at.store(now, Relaxed);
        Averages {
            cpu: self.cpu.move_towards(observation.used.cpu as f64, weight),
            wall: self.wall.move_towards(observation.used.wall as f64, weight),
            plan_cost: self.plan_cost.move_towards(observation.subject.plan_cost, weight),
            calls: self.calls.fetch_add(observation.runs.into(), Release)
                + u64::from(observation.runs),
        }
    }

    /// Notes a refusal on the estimate. If a probe is due, claims it and returns what
    /// [`Self::return_probe`] needs.
    pub fn refuse_or_probe(&self, now: Nanos, interval: Nanos) -> Option<Nanos> {
        self.seen_at.store(now, Relaxed);
        let restart = |since: Nanos| (since == 0 || now - since >= interval).then_some(now);
        let since = self.refused_since.fetch_update(Relaxed, Relaxed, restart);
        since.ok().filter(|&since| since != 0)
    }

    /// For a probe that another limit kept from running.
    pub fn return_probe(&self, refused_since: Nanos) {
        self.refused_since.store(refused_since, Relaxed);
    }

    fn is_forgotten(&self) -> bool {
        self.calls.load(Relaxed) == 0 && self.refused_since.load(Relaxed) == 0
    }

    fn forget(&self) {
        self.calls.store(0, Relaxed);
        self.has_query.store(false, Relaxed);
        self.refused_since.store(0, Relaxed);
    }

    /// What would be lost with it: the cost of letting it in again unawares.
    fn worth(&self, now: Nanos) -> f64 {
        let Averages { calls, cpu, wall, .. } = self.averages();
        let at_stake = match calls {
            _ if self.is_forgotten() => return -1.0,
            0 => super::SHORT as f64 * 4.0,
            _ => cpu.max(wall / 10.0) * (calls.min(16) as f64).sqrt(),
        };
        let unseen = (now - self.seen_at.load(Relaxed)).max(0) as f64;
        at_stake / (1.0 + unseen / STALE_AFTER as f64)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct PatternRef {
    index: usize,
    pub(super) identity: u64,
}

#[derive(Clone)]
pub struct PatternTable {
    slots: Slots,
    patterns: &'static [Pattern],
    hasher: ahash::RandomState,
    inserting: Locked<()>,
    pub evicted: &'static AtomicU64,
}

impl PatternTable {
    pub(super) fn new(memory: &mut impl SharedMemory, size: usize, seed: u64) -> Self {
        let (slots, patterns) = (Slots(memory.slice(size)), memory.slice(size));
        Self {
            slots,
            patterns,
            hasher: hasher(seed),
            inserting: memory.locked(0),
            evicted: memory.one(),
        }
    }

    fn identity(&self, key: &PatternKey) -> u64 {
        self.hasher.hash_one(key).max(1)
    }

    pub fn find(&self, key: &PatternKey) -> Option<PatternRef> {
        let identity = self.identity(key);
        let index = self.slots.find(identity)?;
        Some(PatternRef { index, identity })
    }

    pub fn get(&self, pattern: PatternRef) -> &'static Pattern {
        &self.patterns[pattern.index]
    }

    #[cold]
    pub fn insert(&self, key: &PatternKey, now: Nanos) -> PatternRef {
        let identity = self.identity(key);
        let replace = || {
            let worth = |slot: usize| Some(self.patterns[slot].worth(now));
            let (index, _) = self.slots.choose(identity, worth).unwrap_or_default();
            let pattern = &self.patterns[index];
            self.evicted.fetch_add((!pattern.is_forgotten()).into(), Relaxed);
            pattern.forget();
            pattern.user.store(key.user, Relaxed);
            pattern.database.store(key.database, Relaxed);
            pattern.query_id.store(key.query_id, Relaxed);
            pattern.by_text.store(key.by_text, Relaxed);
            self.slots.assign(index, identity);
            PatternRef { index, identity }
        };
        self.inserting.with(|()| self.find(key).unwrap_or_else(replace))
    }

    #[cold]
    pub fn set_query(&self, found: PatternRef, query: &str) {
        self.inserting.with(|()| {
            if self.slots.identity_at(found.index) == found.identity {
                self.get(found).query.store(query);
                self.get(found).has_query.store(!query.is_empty(), Relaxed);
            }
        });
    }

    pub fn query_of(&self, pattern: &Pattern) -> Query {
        self.inserting.with(|()| {
            let text = if pattern.lacks_query() { String::new() } else { pattern.query.load() };
            Query::new(&text, pattern.user.load(Relaxed))
        })
    }

    /// The patterns that have run.
    pub fn list(&self) -> impl Iterator<Item = &'static Pattern> {
        (self.patterns.iter()).filter(|pattern| pattern.calls.load(Relaxed) > 0)
    }

    pub fn clear(&self) {
        self.patterns.iter().for_each(Pattern::forget);
        self.evicted.store(0, Relaxed);
    }
}
