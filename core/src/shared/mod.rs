//! The state that all backends share. Every type here is valid when zeroed.
//!
//! # Locking protocol
//!
//! - Buckets, patterns, counters and health samples are atomics, read and updated without a lock.
//! - [`Host::inserting`] serialises the processes that add a bucket or a pattern. Readers ignore it.
//! - The waiters, turns, logins, events and usage are plain data, each behind a lock of its own.
//! - No process holds two of these locks at once, or calls into Postgres under one.

pub mod activity;
pub mod bucket;
pub mod bucket_table;
pub mod counters;
pub mod event_counts;
pub mod events;
pub mod holding;
pub mod last_use;
pub mod process;
pub mod queue;
pub mod quiet;
pub mod rule_counts;
pub mod text;
pub mod usage;

use crate::guards::GuardCounters;
use crate::health::board::Board;
use crate::model::{PatternTable, ServerRates};
use crate::policy::{BudgetId, LiveBudget, Policy};
use crate::turns::{Scheduler, Seat};
use bucket_table::BucketTable;
use bytemuck::Zeroable;
use counters::Counters;
use process::Process;
use queue::Waiter;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

/// A backend's position in the server's process array.
pub type ProcessId = u32;

/// What the shared state needs from the server.
pub trait Host {
    /// Runs `insert` while no other process inserts into a table.
    fn inserting<R>(&self, insert: impl FnOnce() -> R) -> R;
    /// Runs `change` with the only access to the waiters, with room for every process's places.
    fn with_waiters<R>(&self, change: impl FnOnce(&mut [Waiter]) -> R) -> R;
    /// Runs `change` with the only access to the scheduler of turns, with a seat for every process.
    fn with_scheduler<R>(&self, change: impl FnOnce(&mut Scheduler, &mut [Seat]) -> R) -> R;
    fn wake(&self, process: ProcessId);
    /// Asks for a checkpoint in the process, even if it sleeps.
    fn prod(&self, process: ProcessId);
    fn waits_for_a_lock(&self, process: ProcessId) -> bool;
    /// Whether others wait for a lock that the process may keep even if its transaction aborts.
    fn blocks_by_a_session_lock(&self, process: ProcessId) -> bool;
    fn is_standby(&self) -> bool;
}

/// The part whose size no setting changes.
#[derive(Zeroable)]
pub struct Fixed {
    pub counters: Counters,
    pub guards: GuardCounters,
    pub rule_totals: rule_counts::RuleTotals,
    pub rates: ServerRates,
    pub health: Board,
    pub totals: Totals,
    pub choosing: holding::Choosing,
    pub watch: crate::watch::Board,
    pub last_use: last_use::LastUse,
}

#[derive(Zeroable)]
#[repr(align(64))]
pub struct Totals {
    pub buckets_evicted: AtomicU64,
    pub buckets_unavailable: AtomicU64,
    pub patterns_evicted: AtomicU64,
    pub faults: AtomicU64,
}

pub struct Shared<'a> {
    pub buckets: BucketTable<'a>,
    pub patterns: PatternTable<'a>,
    pub processes: &'a [Process],
    pub fixed: &'a Fixed,
}

impl Shared<'_> {
    /// Clears the debts and counters of one budget, or else those of all and the model too.
    pub fn reset(&self, policy: &Policy, only: Option<BudgetId>) {
        let is_meant = |budget: &LiveBudget| only.is_none_or(|id| id == budget.id);
        for listed in self.buckets.list(policy).filter(|it| is_meant(it.budget)) {
            listed.bucket.forgive();
        }
        for budget in policy.budgets.iter().filter(|it| is_meant(it)) {
            self.fixed.counters.clear(budget.id);
        }
        if only.is_none() {
            self.patterns.clear();
            self.fixed.rates.clear();
            self.fixed.guards.clear();
            let Totals { buckets_evicted, buckets_unavailable, patterns_evicted, faults } =
                &self.fixed.totals;
            for total in [buckets_evicted, buckets_unavailable, patterns_evicted, faults] {
                total.store(0, Relaxed);
            }
        }
    }
}

/// How many neighbours a lookup or an insert looks at, whatever the size of the table.
const WINDOW: usize = 32;

/// The positions where an entry with this hash may live. Entries are replaced but never removed, so
/// a search can stop at the first vacant one.
pub(crate) fn window(hash: u64, size: usize) -> impl Iterator<Item = usize> {
    let first = ((u128::from(hash) * size as u128) >> 64) as usize;
    (first..first + WINDOW.min(size)).map(move |at| if at < size { at } else { at - size })
}

/// The position of `identity` in a table whose vacant places hold zero.
pub(crate) fn search(identities: &[AtomicU64], identity: u64) -> Option<usize> {
    for index in window(identity, identities.len()) {
        match identities[index].load(Acquire) {
            0 => break,
            found if found == identity => return Some(index),
            _ => {}
        }
    }
    None
}

/// A hasher that every process derives from the same seed, and that clients cannot predict.
pub(crate) fn hasher(seed: u64) -> ahash::RandomState {
    let mut seeds = fastrand::Rng::with_seed(seed);
    ahash::RandomState::with_seeds(seeds.u64(..), seeds.u64(..), seeds.u64(..), seeds.u64(..))
}
