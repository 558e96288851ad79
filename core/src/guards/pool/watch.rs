//! The watch's part: it samples every pool, and chooses statements in those that shed.

use super::choice::{self, Blame, SlowStatement};
use super::controller::{Controller, Durations, PoolSample};
use super::tables::PoolRow;
use super::{ConnectionState, MOST_POOLS, PoolHost, PoolTables, census, words};
use crate::base::ids::ProcessId;
use crate::base::time::{MILLISECOND, MINUTE, Nanos, SECOND};
use crate::guards::Tick;
use crate::layout::Shared;
use crate::measure::activity::State;
use crate::measure::resources::Resource;
use crate::policy::GuardName;
use crate::policy::config::Mode;
use std::collections::hash_map::Entry;
use std::sync::atomic::Ordering::Relaxed;

/// Between samples of all pools: usually, and while one is full.
const BETWEEN_SAMPLES: Nanos = 90 * MILLISECOND;
const BETWEEN_SAMPLES_WHEN_FULL: Nanos = 45 * MILLISECOND;
/// A connection that has been idle for less may only be between two statements of a busy client.
const SPARE_AFTER: Nanos = 2 * MILLISECOND;
/// A query that is always slow still starts this often, which shows when it has become quick.
const BETWEEN_TRIES: Nanos = 100 * MILLISECOND;
/// A pool without connections is remembered for this long.
const FORGOTTEN_AFTER: Nanos = MINUTE;

#[derive(Clone, Default)]
pub(super) struct WatchedPool {
    row: usize,
    pub controller: Controller,
    pub sample: PoolSample,
    processes: Vec<ProcessId>,
    seen_at: Nanos,
    /// The row's count of shed statements at the last sample, and when shedding began.
    shed: u64,
    pub shed_before: u64,
    // The rest is for while it sheds.
    slow: Vec<SlowStatement>,
    pub blame: Option<Blame>,
    tried_at: Nanos,
    reported_at: Nanos,
}

#[derive(Clone, Default)]
pub(super) struct PoolWatch {
    pools: ahash::HashMap<u64, WatchedPool>,
    free_rows: Vec<usize>,
    /// Each process's counts at the last sample.
    finished: Vec<Durations>,
    next_sample: Nanos,
    shedding: Vec<u64>,
}

impl PoolWatch {
    pub fn on_tick(&mut self, tick: &mut Tick, tables: &PoolTables, host: &impl PoolHost) {
        let mode = tick.policy.settings.protect.mode(GuardName::Pool);
        // The second case is a sampler that has just started, and must not trust what the last one left.
        if (mode == Mode::Off) != self.finished.is_empty()
            || (mode != Mode::Off && self.next_sample == 0)
        {
            self.start_anew(mode, tables);
        }
        if mode != Mode::Off && tick.now >= self.next_sample {
            self.sample(tick, tables, host);
            self.decide(tick, tables, mode);
        }
        for key in &self.shedding {
            self.pools.get_mut(key).into_iter().for_each(|pool| pool.shed(tick, tables, mode));
        }
        if mode != Mode::Off {
            tick.again_by(self.next_sample);
        }
        tick.shared
            .header
            .set_alert(GuardName::Pool, mode == Mode::Enforce && !self.shedding.is_empty());
    }

    fn start_anew(&mut self, mode: Mode, tables: &PoolTables) {
        *self = Self::default();
        for row in tables.pools {
            row.key.store(0, Relaxed);
            row.shedding_since.store(0, Relaxed);
        }
        tables.left_out.store(0, Relaxed);
        if mode != Mode::Off {
            self.free_rows = (0..MOST_POOLS).rev().collect();
            self.finished = tables.members.iter().map(|it| it.finished()).collect();
        }
    }

    fn sample(&mut self, tick: &Tick, tables: &PoolTables, host: &impl PoolHost) {
        let (now, mut left_out) = (tick.now, ahash::HashSet::default());
        for pool in self.pools.values_mut() {
            pool.sample = PoolSample::default();
            pool.processes.clear();
        }
        census::for_each_member(tables, |process, key, _| {
            let member = &tables.members[process as usize];
            let pool = match self.pools.entry(key) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => {
                    let Some(row) = self.free_rows.pop() else {
                        left_out.insert(key);
                        return member.pool.store(0, Relaxed);
                    };
                    tables.pools[row].key.store(key, Relaxed);
                    tables.pools[row].shed.store(0, Relaxed);
                    tables.pools[row].slow_after.store(Nanos::MAX, Relaxed);
                    new.insert(WatchedPool { row, ..WatchedPool::default() })
                }
            };
            if member.pool.load(Relaxed) != pool.row as u32 + 1 {
                member.pool.store(pool.row as u32 + 1, Relaxed);
            }
            let (sample, finished) = (&mut pool.sample, member.finished());
            let before = std::mem::replace(&mut self.finished[process as usize], finished);
            (0..finished.len())
                .for_each(|it| sample.finished[it] += finished[it].wrapping_sub(before[it]));
            match tick.shared.processes[process as usize].since.load(Relaxed) {
                0 if now - member.finished_at.load(Relaxed) < SPARE_AFTER => {}
                0 => sample.spare += u32::from(host.state_of(process) == ConnectionState::Idle),
                since => sample
                    .slow
                    .extend((now - since >= tables.pools[pool.row].slow_after()).then_some(since)),
            }
            sample.connections += 1;
            pool.processes.push(process);
            pool.seen_at = now;
        });
        tables.left_out.store(left_out.len() as u64, Relaxed);
        self.pools.retain(|_, pool| {
            let is_kept = pool.seen_at == now
                || (left_out.is_empty() && now - pool.seen_at < FORGOTTEN_AFTER);
            if !is_kept {
                tables.pools[pool.row].shedding_since.store(0, Relaxed);
                self.free_rows.push(pool.row);
            }
            is_kept
        });
    }

    fn decide(&mut self, tick: &Tick, tables: &PoolTables, mode: Mode) {
        let mut gap = BETWEEN_SAMPLES;
        self.shedding.clear();
        for (&key, pool) in &mut self.pools {
            let row = &tables.pools[pool.row];
            let shed = row.shed.load(Relaxed);
            pool.sample.shed = (shed - std::mem::replace(&mut pool.shed, shed)) as u32;
            pool.controller.observe(&pool.sample, mode, tick.now);
            row.slow_after.store(pool.controller.slow_after(), Relaxed);
            row.credit.store(pool.controller.credit(), Relaxed);
            let since = pool.controller.shedding().map_or(0, |it| it.since);
            if row.shedding_since.swap(since, Relaxed) != since {
                (pool.slow, pool.blame, pool.shed_before, pool.reported_at) =
                    (Vec::new(), None, shed, 0);
            }
            self.shedding.extend((since != 0).then_some(key));
            if pool.controller.episode.is_some() {
                gap = BETWEEN_SAMPLES_WHEN_FULL;
            }
        }
        self.next_sample = tick.now + gap;
    }
}

impl WatchedPool {
    fn shed(&mut self, tick: &mut Tick, tables: &PoolTables, mode: Mode) {
        let (row, now) = (&tables.pools[self.row], tick.now);
        self.find_slow(tick.shared, tables, row, now);
        if self.blame.is_none() {
            self.blame = choice::culprit(&self.slow, tick.shared);
            row.situation.store(&words::situation(self));
        }
        if now - self.reported_at >= SECOND {
            self.reported_at = now;
            let harm = words::harm(self, row, mode, tick);
            harm.inspect(|harm| tick.shared.decisions.harm.with(|it| it.report(harm)));
        }
        let places = self.controller.places();
        while let Some(next) = choice::next_to_shed(&self.slow, places)
            .filter(|_| mode != Mode::Enforce || row.take_credit())
        {
            let SlowStatement { process, since, is_chosen, .. } = &mut self.slow[next];
            *is_chosen = true;
            tables.members[*process as usize].chosen.store(*since, Relaxed);
            tick.ask(*process);
        }
        if mode == Mode::Enforce {
            tick.look_closely();
            let free = places as i64 - self.slow.len() as i64;
            if free > 0 || now - self.tried_at >= BETWEEN_TRIES {
                self.tried_at = now;
                row.may_start.store(free.max(1), Relaxed);
            }
        }
    }

    /// Brings `self.slow` up to date.
    fn find_slow(&mut self, shared: &Shared, tables: &PoolTables, row: &PoolRow, now: Nanos) {
        let earlier = std::mem::take(&mut self.slow).into_iter();
        let mut earlier: ahash::HashMap<_, _> =
            earlier.map(|it| ((it.process, it.since), it)).collect();
        for &process in &self.processes {
            let (other, member) =
                (&shared.processes[process as usize], &tables.members[process as usize]);
            let since = other.since.load(Relaxed);
            if since == 0 || now - since < row.slow_after() {
                continue;
            }
            let mut known = earlier.remove(&(process, since));
            if known.is_none() {
                // A quick statement that the kernel has kept waiting for a CPU is not slow.
                let (activity, is_waiting) =
                    (other.open_activity(), shared.host.is_waiting(process));
                let works = activity
                    .is_some_and(|it| it.used.load()[Resource::Cpu] >= row.slow_after() / 16);
                known = SlowStatement::of(shared, process, now).filter(|_| works || is_waiting);
                if activity.is_none() {
                    shared.host.prod(process);
                }
                // Whether a statement waits for a lock or in a queue depends on its values.
                let is_in_line = activity.is_some_and(|it| it.state() == State::Queued)
                    || shared.host.waits_for_a_lock(process);
                if let Some(new) = known
                    .as_ref()
                    .filter(|_| !is_in_line && since > row.shedding_since.load(Relaxed))
                {
                    tables.note_slow(row, new.query_id, &other.activity.tags.load());
                }
            }
            self.slow.extend(known.map(|statement| {
                let is_spared = member.spared.load(Relaxed) == since;
                SlowStatement {
                    is_spared,
                    is_chosen: statement.is_chosen && !is_spared,
                    ..statement
                }
            }));
        }
    }
}
