//! The queries that all backends share.

use super::entry::{PlanNews, PlanSummary, QueryEntry, QueryKey, UsualPlan};
use super::outline::{Outline, PlanId};
use super::rival::{PlanRun, PlanVerdict};
use super::states::{PlanChange, PlanState, RunReply};
use crate::base::memory::{Locked, SharedMemory};
use crate::base::slots::FixedSlots;
use crate::base::text::Text;
use crate::base::time::Nanos;
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

pub const MOST_QUERIES: usize = 1024;
const WATCHED_WORDS: usize = 16;
const MOST_NEWS: usize = 16;

/// What is read without the lock.
#[derive(Zeroable)]
pub struct PlanFlags {
    /// The guard warns or enforces.
    pub is_on: AtomicBool,
    pub enforces: AtomicBool,
    /// A bit for each hash of a query id that may need its plan replaced.
    watched: [AtomicU64; WATCHED_WORDS],
    /// The file lacks a change.
    pub is_unsaved: AtomicBool,
    has_news: AtomicBool,
    /// Sampled runs whose plan was too large to remember.
    pub too_large: AtomicU64,
    /// Plans that were made by an outline, and tries at that which failed.
    pub replaced: AtomicU64,
    pub misfits: AtomicU64,
}

impl PlanFlags {
    #[inline(always)]
    fn bit_of(query_id: i64) -> (usize, u64) {
        ((query_id >> 6) as usize % WATCHED_WORDS, 1 << (query_id & 63))
    }

    /// False if the planner's choice for this query certainly stands.
    #[inline(always)]
    pub fn may_be_watched(&self, query_id: i64) -> bool {
        let (word, bit) = Self::bit_of(query_id);
        self.watched[word].load(Relaxed) & bit != 0
    }

    fn watch(&self, query_id: i64) {
        let (word, bit) = Self::bit_of(query_id);
        self.watched[word].fetch_or(bit, Relaxed);
    }
}

#[derive(Zeroable)]
pub(super) struct QueryIndex {
    pub slots: FixedSlots<MOST_QUERIES>,
    /// Changes that the next tick will record, each with its entry as it was.
    news: [(PlanChange, QueryEntry); MOST_NEWS],
    news_count: usize,
}

/// Tables whose cached plans must be made anew, in every backend.
#[derive(Debug, PartialEq)]
pub struct StalePlans {
    pub database: u32,
    pub tables: Vec<u32>,
}

/// What to do with the plan that the planner has just made.
#[derive(Default)]
pub struct PlanAdvice {
    pub replace_with: Option<Outline>,
    /// The planner's bad plan is to run once, and must be measured.
    pub is_probe: bool,
    /// Call `note_analyzed`.
    pub wants_analyzed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Misfit {
    /// The planner could not keep to the outline, perhaps only for these values.
    ThisTime,
    /// An index has been dropped.
    ForGood,
}

#[derive(Default)]
pub struct Tended {
    pub news: Vec<PlanNews>,
    /// The queries for which the planner still chooses a far worse plan.
    pub harmed: Vec<PlanSummary>,
    pub stale: Vec<StalePlans>,
}

#[derive(Clone)]
pub struct PlanTable {
    pub flags: &'static PlanFlags,
    pub(super) entries: Locked<QueryIndex, QueryEntry>,
}

impl PlanTable {
    pub fn new(memory: &mut impl SharedMemory) -> Self {
        Self { flags: memory.one(), entries: memory.locked(MOST_QUERIES) }
    }

    /// Changes a query's entry, if it has one. `change` returns its result, and what to record.
    fn update<R>(
        &self,
        key: &QueryKey,
        now: Nanos,
        change: impl FnOnce(&mut QueryEntry) -> (R, Option<PlanChange>),
    ) -> Option<R> {
        let identity = key.identity();
        self.entries.with_rows(|index, entries| {
            let entry = &mut entries[index.slots.find(identity)?];
            let (result, news) = change(entry);
            self.after_change(index, entry, news, now);
            Some(result)
        })
    }

    pub(super) fn after_change(
        &self,
        index: &mut QueryIndex,
        entry: &mut QueryEntry,
        news: Option<PlanChange>,
        now: Nanos,
    ) {
        entry.note_state(now);
        if entry.controller.is_watched() && !self.flags.may_be_watched(entry.key.query_id) {
            self.flags.watch(entry.key.query_id);
        }
        let Some(change) = news else { return };
        self.flags.is_unsaved.store(true, Relaxed);
        if let Some(place) = index.news.get_mut(index.news_count) {
            (*place, index.news_count) = ((change, *entry), index.news_count + 1);
            self.flags.has_news.store(true, Relaxed);
        }
        if change == PlanChange::Dropped {
            *entry = QueryEntry::new(entry.key);
        }
    }

    /// Counts a run. `describe` gives its plan's text, and runs under the lock. Returns `None` if there
    /// is no room for the query, and otherwise also whether to call `note_analyzed`.
    pub fn observe(
        &self,
        key: &QueryKey,
        run: &PlanRun,
        enforces: bool,
        now: Nanos,
        describe: impl FnOnce() -> String,
    ) -> Option<(RunReply, bool)> {
        let identity = key.identity();
        self.entries.with_rows(|index, entries| {
            let (slot, is_new) =
                index.slots.find_or_insert(identity, |it| entries[it].worth(now))?;
            let entry = &mut entries[slot];
            if is_new {
                *entry = QueryEntry::new(*key);
            }
            let reply = entry.controller.observe(run, enforces, now);
            if reply.change == Some(PlanChange::Regressed) {
                (entry.regressed, entry.regressed_text) = (run.plan, Text::new(&describe()));
                entry.analyzed = Text::zeroed();
            }
            self.after_change(index, entry, reply.change, now);
            Some((reply, wants_analyzed(entry)))
        })
    }

    /// Follows a reply that `wants_outline`.
    pub fn learn(&self, key: &QueryKey, usual: &UsualPlan, now: Nanos) {
        let id = usual.outline.id();
        self.update(key, now, |entry| {
            let mut learned = *entry;
            if learned.controller.learn(id, now) && learned.remember(usual, now) {
                *entry = learned;
                self.flags.is_unsaved.store(true, Relaxed);
            }
            ((), None)
        });
    }

    pub fn note_analyzed(&self, key: &QueryKey, text: &str, now: Nanos) {
        self.update(key, now, |entry| (entry.analyzed = Text::new(text), None));
    }

    /// The planner has chosen `plan`. `will_run` is false for `EXPLAIN`.
    pub fn advise(
        &self,
        key: &QueryKey,
        plan: PlanId,
        enforces: bool,
        will_run: bool,
        now: Nanos,
    ) -> PlanAdvice {
        let found = self.update(key, now, |entry| {
            let replaces = entry.controller.should_replace(plan, enforces, will_run, now);
            let is_probe = entry.controller.rival(plan).is_some_and(|it| it.is_probe_out);
            ((replaces.then_some(entry.outline), is_probe, wants_analyzed(entry)), None)
        });
        let (packed, is_probe, wants_analyzed) = found.unwrap_or_default();
        PlanAdvice { replace_with: packed.map(|it| it.unpack()), is_probe, wants_analyzed }
    }

    /// Follows an advice to replace `plan`. Returns whether the outline has been dropped.
    pub fn count_fit(
        &self,
        key: &QueryKey,
        plan: PlanId,
        misfit: Option<Misfit>,
        now: Nanos,
    ) -> bool {
        let is_dropped = self.update(key, now, |entry| {
            let gives_up = entry.controller.count_fit(plan, misfit.is_none())
                || misfit == Some(Misfit::ForGood);
            let is_dropped = gives_up && entry.controller.has_learned();
            (is_dropped, is_dropped.then_some(PlanChange::Dropped))
        });
        is_dropped == Some(true)
    }

    /// Pins or unpins a query for every user. Returns an item for each that has a usual plan.
    pub fn set_pinned(
        &self,
        query_id: i64,
        is_pinned: bool,
        now: Nanos,
    ) -> Vec<(bool, StalePlans)> {
        self.entries.with_rows(|index, entries| {
            let is_meant =
                |it: &&mut QueryEntry| it.key.query_id == query_id && it.controller.has_learned();
            let changed = entries.iter_mut().filter(is_meant).map(|entry| {
                let was_pinned = std::mem::replace(&mut entry.controller.is_pinned, is_pinned);
                self.after_change(index, entry, None, now);
                (was_pinned, stale_plans(entry))
            });
            changed.collect()
        })
    }

    pub fn list(&self, now: Nanos) -> Vec<PlanSummary> {
        let learned = self.learned(true).unwrap_or_default();
        let summaries = learned.iter().map(|entry| match entry.summary(now) {
            usual @ PlanSummary { state: PlanState::Usual, .. } => {
                PlanSummary { regressed_cost: None, regressed_plan: None, ..usual }
            }
            other => other,
        });
        summaries.collect()
    }

    /// `None` if the lock is busy and `may_wait` is false.
    pub(super) fn learned(&self, may_wait: bool) -> Option<Vec<QueryEntry>> {
        self.entries.try_with(may_wait, |_, entries| {
            entries.iter().filter(|it| it.controller.has_learned()).copied().collect()
        })
    }

    /// Forgets every query that is not pinned.
    pub fn reset(&self) -> Vec<StalePlans> {
        for count in [&self.flags.too_large, &self.flags.replaced, &self.flags.misfits] {
            count.store(0, Relaxed);
        }
        self.flags.is_unsaved.store(true, Relaxed);
        self.entries.with_rows(|_, entries| {
            let unpinned = entries.iter_mut().filter(|it| !it.controller.is_pinned);
            let forget = |entry: &mut QueryEntry| {
                let stale = entry.controller.is_watched().then(|| stale_plans(entry));
                *entry = QueryEntry::new(entry.key);
                stale
            };
            unpinned.filter_map(forget).collect()
        })
    }

    /// Whether `tend` has anything to do.
    pub fn needs_tending(&self) -> bool {
        self.flags.has_news.load(Relaxed)
            || self.flags.watched.iter().any(|it| it.load(Relaxed) != 0)
    }

    /// Has slow queries' tables looked at again, since the guard may do more about them now.
    pub fn recheck_statistics(&self) {
        self.entries.with_rows(|_, entries| {
            entries.iter_mut().for_each(|it| it.controller.recheck_statistics())
        });
    }

    /// Does what depends on time alone. With `is_switched`, all replaced plans are made anew.
    pub fn tend(&self, enforces: bool, is_switched: bool, now: Nanos) -> Tended {
        self.entries.with_rows(|index, entries| {
            self.flags.has_news.store(false, Relaxed);
            let news = index.news[..std::mem::take(&mut index.news_count)].iter();
            let news =
                news.map(|(change, it)| PlanNews { change: *change, about: it.summary(now) });
            let mut tended = Tended { news: news.collect(), ..Tended::default() };
            let mut watched = [0; WATCHED_WORDS];
            for entry in entries.iter_mut().filter(|it| it.controller.is_watched()) {
                if entry.controller.tend(enforces, now) || is_switched {
                    tended.stale.push(stale_plans(entry));
                }
                entry.note_state(now);
                if entry.controller.is_watched() {
                    let (word, bit) = PlanFlags::bit_of(entry.key.query_id);
                    watched[word] |= bit;
                }
                if is_harmed(entry, now) {
                    tended.harmed.push(entry.summary(now));
                }
            }
            for (word, bits) in self.flags.watched.iter().zip(watched) {
                word.store(bits, Relaxed);
            }
            tended
        })
    }
}

fn wants_analyzed(entry: &QueryEntry) -> bool {
    entry.regressed != 0 && entry.analyzed.as_str().is_empty()
}

fn stale_plans(entry: &QueryEntry) -> StalePlans {
    StalePlans { database: entry.key.database, tables: entry.outline.unpack().tables() }
}

/// A trial is no incident: the planner may yet prove right.
fn is_harmed(entry: &QueryEntry, now: Nanos) -> bool {
    let controller = &entry.controller;
    let bad = controller.bad_choice(now).filter(|it| it.verdict != PlanVerdict::OnTrial);
    !controller.is_pinned && bad.is_some_and(|it| it.is_in_use(now))
}
