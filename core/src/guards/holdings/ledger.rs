//! Which statements have been measured, and which of them have been chosen to stop.

use super::choice::{Bound, Contender, PATIENCE};
use super::{Overuse, Room};
use crate::base::ids::{BudgetId, ProcessId};
use crate::base::memory::SharedMemory;
use crate::base::time::{MICROSECOND, Nanos, UnixMicros};
use crate::layout::Shared;
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64};

/// A statement is named by its `Process::since`, so that a late stop cannot fall on the next one.
#[derive(Zeroable)]
pub(super) struct LedgerEntry {
    /// The statement that the process has measured itself for, or zero.
    pub statement: AtomicI64,
    /// The process whose statement that is: this one, unless it is a parallel worker.
    pub leader: AtomicU32,
    // The rest is for leaders.
    pub cannot_be_stopped: AtomicBool,
    pub stopped: AtomicI64,
    pub stopped_at: AtomicI64,
    pub warned: AtomicI64,
    /// The reason for the last stop or warning.
    pub overuse: SharedOveruse,
}

impl LedgerEntry {
    pub fn stopped_at(&self, statement: Nanos) -> Option<Nanos> {
        (self.stopped.load(Acquire) == statement).then(|| self.stopped_at.load(Relaxed))
    }
}

#[derive(Zeroable)]
pub struct SharedOveruse {
    budget: AtomicU64,
    is_of_budget: AtomicBool,
    is_of_room: AtomicBool,
    sizes: [AtomicI64; 4],
}

impl SharedOveruse {
    pub fn store(&self, Overuse { budget, held, total, bound }: Overuse) {
        self.budget.store(budget.map_or(0, |it| it.0), Relaxed);
        self.is_of_budget.store(budget.is_some(), Relaxed);
        self.is_of_room.store(matches!(bound, Bound::Room(_)), Relaxed);
        let sizes = match bound {
            Bound::Total(limit) => [held, total, limit, 0],
            Bound::Room(Room { free, reserve }) => [held, total, reserve, free],
        };
        self.sizes.iter().zip(sizes).for_each(|(place, size)| place.store(size, Relaxed));
    }

    pub fn load(&self) -> Overuse {
        let [held, total, limit, free] = self.sizes.each_ref().map(|size| size.load(Relaxed));
        let bound = match self.is_of_room.load(Relaxed) {
            true => Bound::Room(Room { free, reserve: limit }),
            false => Bound::Total(limit),
        };
        let budget = self.is_of_budget.load(Relaxed).then(|| BudgetId(self.budget.load(Relaxed)));
        Overuse { budget, held, total, bound }
    }
}

#[derive(Zeroable)]
pub(super) struct Choosing {
    /// One process at a time chooses. This is a lease, so that nobody waits long for one that stalls.
    taken_until: AtomicI64,
    pub measure_again_at: AtomicI64,
    /// When the guard last stopped a statement, or zero once there was enough room again.
    pub relieved_at: AtomicI64,
    /// The kernel had this much to spare, and is not asked again until `plenty_until`.
    pub plenty: AtomicI64,
    pub plenty_until: AtomicI64,
}

impl Choosing {
    /// `None` while another process is choosing.
    pub fn alone<R>(&self, now: Nanos, choose: impl FnOnce() -> R) -> Option<R> {
        let take = |until| (until <= now).then_some(now + PATIENCE);
        self.taken_until.fetch_update(Acquire, Relaxed, take).ok()?;
        let result = choose();
        let _unless_expired =
            self.taken_until.compare_exchange(now + PATIENCE, 0, Release, Relaxed);
        Some(result)
    }
}

#[derive(Clone)]
pub struct Ledger<R> {
    pub resource: R,
    pub(super) entries: &'static [LedgerEntry],
    pub(super) choosing: &'static Choosing,
}

pub struct MeasuredStatement {
    pub leader: ProcessId,
    /// The leader and its parallel workers.
    pub processes: Vec<ProcessId>,
    pub since: Nanos,
    pub began: UnixMicros,
    /// False for a statement that was stopped, and has yet to give back what it took.
    pub is_open: bool,
    /// Without its size.
    pub(super) contender: Contender,
}

impl<R> Ledger<R> {
    pub fn new(memory: &mut impl SharedMemory, resource: R) -> Self {
        Self { resource, entries: memory.for_each_process(), choosing: memory.one() }
    }

    /// The statements that have had a checkpoint, in the order of their leaders.
    pub fn statements(&self, shared: &Shared, now: Nanos) -> Vec<MeasuredStatement> {
        let (mut statements, mut workers, date) = (Vec::new(), Vec::new(), shared.host.date());
        for ((entry, process), id) in self.entries.iter().zip(shared.processes).zip(0..) {
            let since @ 1.. = entry.statement.load(Acquire) else { continue };
            let (leader, stopped_at) = (entry.leader.load(Relaxed), entry.stopped_at(since));
            let is_open = process.since.load(Relaxed) == since;
            if leader != id {
                workers.push((since, id, leader));
            } else if is_open || stopped_at.is_some_and(|at| now - at < PATIENCE) {
                let is_warned = entry.warned.load(Acquire) == since;
                let cannot_be_stopped = entry.cannot_be_stopped.load(Relaxed);
                let contender = Contender { size: 0, stopped_at, is_warned, cannot_be_stopped };
                let (processes, began) = (vec![id], date - (now - since) / MICROSECOND);
                statements.push(MeasuredStatement {
                    leader,
                    processes,
                    since,
                    began,
                    is_open,
                    contender,
                });
            }
        }
        for (since, worker, leader) in workers {
            let found = statements.binary_search_by_key(&leader, |it| it.leader);
            if let Some(at) = found.ok().filter(|&at| statements[at].since == since) {
                statements[at].processes.push(worker);
            }
        }
        statements
    }

    /// Takes a process out of the ledger, which lets those go on that waited for its statement.
    pub fn leave(&self, process: ProcessId) {
        self.entries[process as usize].statement.store(0, Release);
    }
}
