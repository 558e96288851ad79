//! One bucket: its debt, its slots and its count of waiters, on one cache line.

use crate::base::drain::{Drain, HIGHEST, TICK, ticks};
use crate::base::ids::{BudgetId, ProcessId};
use crate::base::time::Nanos;
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicI64, AtomicU32, AtomicU64};

/// The slots in use, the waiters, and a count of evictions that is odd during one. They share a word
/// so that nobody can enter a bucket that has just been given to another key.
#[derive(Clone, Copy, Debug, Default)]
pub struct Users(u64);

const ONE_RUNNING: u64 = 1;
const ONE_WAITING: u64 = 1 << 20;
const ONE_EVICTION_STEP: u64 = 1 << 40;

impl Users {
    #[inline]
    pub fn running(self) -> u32 {
        (self.0 % ONE_WAITING) as u32
    }

    #[inline]
    pub fn waiting(self) -> u32 {
        (self.0 % ONE_EVICTION_STEP / ONE_WAITING) as u32
    }

    pub(super) fn is_idle(self) -> bool {
        self.0.is_multiple_of(ONE_EVICTION_STEP)
    }

    fn is_being_evicted(self) -> bool {
        self.0 & ONE_EVICTION_STEP != 0
    }
}

#[derive(Debug, PartialEq)]
pub enum EntryFailure {
    Full { running: u32 },
    Evicted,
}

#[derive(Zeroable)]
#[repr(align(64))]
pub struct Bucket {
    users: AtomicU64,
    level: AtomicI64,
    /// The same for each rate, in bytes where that has nanoseconds.
    rate_levels: [AtomicI64; 2],
    /// The identity of the budget and key that it serves.
    owner: AtomicU64,
    /// Here rather than with the key's text, so that choosing a victim reads consecutive lines.
    budget: AtomicU64,
    /// One more than the process that was let in over the limit, or zero.
    overdraft: AtomicU32,
    /// How often its debt was forgiven. What was added before that is not there to take back.
    era: AtomicU32,
}

impl Bucket {
    #[inline]
    pub fn users(&self) -> Users {
        Users(self.users.load(SeqCst))
    }

    pub(super) fn budget(&self) -> BudgetId {
        BudgetId(self.budget.load(Relaxed))
    }

    #[inline]
    pub(super) fn is_owned_by(&self, identity: u64) -> bool {
        self.owner.load(SeqCst) == identity
    }

    /// Returns how many run there now.
    #[inline(always)]
    pub(crate) fn take_slot(
        &self,
        identity: u64,
        may: impl Fn(Users) -> bool,
    ) -> Result<u32, EntryFailure> {
        Ok(self.enter(identity, ONE_RUNNING, may)?.running() + 1)
    }

    pub(super) fn add_waiter(&self, identity: u64) -> Result<(), EntryFailure> {
        self.enter(identity, ONE_WAITING, |_| true).map(drop)
    }

    #[inline(always)]
    fn enter(
        &self,
        identity: u64,
        step: u64,
        may: impl Fn(Users) -> bool,
    ) -> Result<Users, EntryFailure> {
        let mut users = self.users();
        loop {
            if users.is_being_evicted() || !self.is_owned_by(identity) {
                std::hint::cold_path();
                return Err(EntryFailure::Evicted);
            }
            if !may(users) {
                std::hint::cold_path();
                let running = users.running();
                return Err(EntryFailure::Full { running });
            }
            match (self.users).compare_exchange_weak(users.0, users.0 + step, SeqCst, SeqCst) {
                Ok(_) => return Ok(users),
                Err(changed) => users = Users(changed),
            }
        }
    }

    /// Returns whether anyone waits here.
    #[inline]
    pub fn free_slot(&self) -> bool {
        Users(self.users.fetch_sub(ONE_RUNNING, SeqCst)).waiting() > 0
    }

    pub(super) fn remove_waiter(&self) {
        self.users.fetch_sub(ONE_WAITING, SeqCst);
    }

    /// Hands an idle bucket to another identity. `relabel` runs while nobody can enter.
    pub(super) fn hand_over(
        &self,
        identity: u64,
        budget: BudgetId,
        relabel: impl FnOnce(),
    ) -> bool {
        let idle = self.users();
        let closed = idle.0.wrapping_add(ONE_EVICTION_STEP);
        if !idle.is_idle() || (self.users.compare_exchange(idle.0, closed, SeqCst, SeqCst)).is_err()
        {
            return false;
        }
        self.owner.store(identity, SeqCst);
        self.budget.store(budget.0, Relaxed);
        self.forgive();
        relabel();
        (self.users).store(closed.wrapping_add(ONE_EVICTION_STEP), SeqCst);
        true
    }

    #[inline]
    pub fn debt(&self, drain: &Drain, now: Nanos) -> Nanos {
        debt_at(self.level.load(Relaxed), drain.drained(now))
    }

    /// Adds `amount` if the present debt is at most `most`. Either way, returns that debt.
    #[inline(always)]
    pub fn add_debt(
        &self,
        amount: Nanos,
        drain: &Drain,
        now: Nanos,
        most: Nanos,
    ) -> Result<Nanos, Nanos> {
        let drained = drain.drained(now);
        let raised = |level: i64| {
            is_at_most(level, drained, most).then(|| level.max(drained).wrapping_add(ticks(amount)))
        };
        match self.level.fetch_update(Relaxed, Relaxed, raised) {
            Ok(level) => Ok(debt_at(level, drained)),
            Err(level) => Err(debt_at(level, drained)),
        }
    }

    #[inline(always)]
    pub fn has_debt_of_at_most(&self, most: Nanos, drain: &Drain, now: Nanos) -> bool {
        is_at_most(self.level.load(Relaxed), drain.drained(now), most)
    }

    pub fn rate_debt(&self, rate: usize, drain: &Drain, now: Nanos) -> i64 {
        debt_at(self.rate_levels[rate].load(Relaxed), drain.drained(now))
    }

    pub fn add_rate_debt(&self, rate: usize, bytes: i64, drain: &Drain, now: Nanos) {
        let raised = |level: i64| Some(level.max(drain.drained(now)).saturating_add(ticks(bytes)));
        let _always = self.rate_levels[rate].fetch_update(Relaxed, Relaxed, raised);
    }

    /// Replaces an amount added earlier, as if the right one had been added then.
    pub fn correct_debt(&self, added: Nanos, right: Nanos) {
        self.level.fetch_add(ticks(right) - ticks(added), Relaxed);
    }

    #[inline]
    pub fn era(&self) -> u32 {
        self.era.load(Relaxed)
    }

    pub fn forgive(&self) {
        self.era.fetch_add(1, Relaxed);
        self.rate_levels.iter().chain([&self.level]).for_each(|level| level.store(0, Relaxed));
    }

    /// Takes the one place over the limit, if it is free or `may_lose_it` accepts its holder.
    pub fn take_overdraft(
        &self,
        process: ProcessId,
        may_lose_it: impl Fn(ProcessId) -> bool,
    ) -> bool {
        let take = |held: u32| held.checked_sub(1).is_none_or(&may_lose_it).then_some(process + 1);
        self.overdraft.fetch_update(SeqCst, SeqCst, take).is_ok()
    }

    /// Gives the place back, if this process has it.
    pub fn free_overdraft(&self, process: ProcessId) {
        let _another_has_it = self.overdraft.compare_exchange(process + 1, 0, SeqCst, SeqCst);
    }
}

#[inline]
fn debt_at(level: i64, drained: i64) -> Nanos {
    level.wrapping_sub(drained).clamp(0, HIGHEST / TICK) * TICK
}

/// For a `most` that is not negative.
#[inline(always)]
fn is_at_most(level: i64, drained: i64, most: Nanos) -> bool {
    level.wrapping_sub(drained) <= most.div_euclid(TICK)
}
