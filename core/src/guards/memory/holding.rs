//! What a process makes known of its statement's memory and temporary files.
//!
//! The process writes its own figures. Whoever has [`Choosing::begin`] may correct them, and is the
//! only one to write a verdict.

use super::choice::{Bound, PATIENCE};
use super::kept_files::SharedKeptFiles;
use super::{Resource, Room, Verdict};
use crate::base::ids::{BudgetId, ProcessId};
use crate::base::size::Bytes;
use crate::base::time::Nanos;
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64};

#[derive(Zeroable)]
pub struct ProcessUse {
    /// When the statement that this is about began, or zero.
    pub statement: AtomicI64,
    /// The process whose statement it is: this one, unless it is a parallel worker.
    pub leader: AtomicU32,
    /// Its private memory, and what it had of that before the statement.
    pub private: AtomicI64,
    pub private_before: AtomicI64,
    /// The statement's dynamic shared memory that it has attached.
    pub segments: AtomicI64,
    /// The private memory that it has taken for the client's current message, parsing included.
    pub for_message: AtomicI64,
    /// What its private memory will be once it has filled a large allocation, or zero.
    pub promised: AtomicI64,

    // The rest is the leader's alone.
    pub kept_memory: SharedKeptMemory,
    pub kept_files: SharedKeptFiles,
    /// At least what it and its workers hold: the last listing, and all that they wrote since.
    pub temp: AtomicI64,
    /// Its work is done, as when it commits.
    pub cannot_be_stopped: AtomicBool,
    /// These two name a statement, so that a late verdict cannot fall on the next.
    stopped: AtomicI64,
    warned: AtomicI64,
    stopped_at: AtomicI64,
    verdict: SharedVerdict,
}

/// The memory that a connection keeps between its statements.
#[derive(Zeroable)]
pub struct SharedKeptMemory {
    pub size: AtomicI64,
    /// When it was told to close, or zero.
    pub closing_since: AtomicI64,
    pub is_warned: AtomicBool,
    pub verdict: SharedVerdict,
}

#[derive(Zeroable)]
pub struct SharedVerdict {
    budget: AtomicU64,
    is_of_budget: AtomicBool,
    is_of_memory: AtomicBool,
    is_of_room: AtomicBool,
    sizes: [AtomicI64; 4],
}

impl ProcessUse {
    pub fn leader(&self) -> ProcessId {
        self.leader.load(Relaxed)
    }

    pub fn private_taken(&self) -> Bytes {
        (self.private.load(Relaxed) - self.private_before.load(Relaxed)).max(0)
    }

    pub fn stopped_at(&self, statement: Nanos) -> Option<Nanos> {
        (self.stopped.load(Acquire) == statement).then(|| self.stopped_at.load(Relaxed))
    }

    pub fn is_warned(&self, statement: Nanos) -> bool {
        self.warned.load(Acquire) == statement
    }

    pub fn stop(&self, statement: Nanos, verdict: Verdict, now: Nanos) {
        self.verdict.store(verdict);
        self.stopped_at.store(now, Relaxed);
        self.stopped.store(statement, Release);
    }

    pub fn warn(&self, statement: Nanos, verdict: Verdict) {
        self.verdict.store(verdict);
        self.warned.store(statement, Release);
    }

    /// For a statement that goes from planning to execution, where it has another `since`.
    pub fn stay_warned(&self, statement: Nanos) {
        self.warned.store(statement, Release);
    }

    pub fn withdraw_stop(&self) {
        self.stopped.store(0, Release);
    }

    /// The reason for the last stop or warning.
    pub fn verdict(&self) -> Verdict {
        self.verdict.load()
    }
}

impl SharedVerdict {
    pub fn store(&self, Verdict { budget, resource, held, total, bound }: Verdict) {
        self.budget.store(budget.map_or(0, |it| it.0), Relaxed);
        self.is_of_budget.store(budget.is_some(), Relaxed);
        self.is_of_memory.store(resource == Resource::Memory, Relaxed);
        self.is_of_room.store(matches!(bound, Bound::Room(_)), Relaxed);
        let sizes = match bound {
            Bound::Total(limit) => [held, total, limit, 0],
            Bound::Room(Room { free, reserve }) => [held, total, reserve, free],
        };
        self.sizes.iter().zip(sizes).for_each(|(place, size)| place.store(size, Relaxed));
    }

    pub fn load(&self) -> Verdict {
        let [held, total, limit, free] = self.sizes.each_ref().map(|size| size.load(Relaxed));
        let bound = match self.is_of_room.load(Relaxed) {
            true => Bound::Room(Room { free, reserve: limit }),
            false => Bound::Total(limit),
        };
        let resource =
            if self.is_of_memory.load(Relaxed) { Resource::Memory } else { Resource::Temp };
        let budget = self.is_of_budget.load(Relaxed).then(|| BudgetId(self.budget.load(Relaxed)));
        Verdict { budget, resource, held, total, bound }
    }
}

/// Lets one process at a time choose a statement to stop.
#[derive(Zeroable)]
pub struct Choosing {
    /// A lease, so that nobody waits long for a process that has stalled.
    taken_until: AtomicI64,
    /// The temporary files are not listed again before this, since there may be very many.
    pub list_again_at: AtomicI64,
    /// When the disk guard last stopped a statement, or zero once there was enough room again.
    pub disk_relieved_at: AtomicI64,
    /// The machine had this much memory to spare, and is not asked again until `plenty_until`.
    pub plenty: AtomicI64,
    pub plenty_until: AtomicI64,
}

impl Choosing {
    /// `None` while another process is at it.
    pub fn begin(&self, now: Nanos) -> Option<Lease<'_>> {
        let take = |until| (until <= now).then_some(now + PATIENCE);
        self.taken_until.fetch_update(Acquire, Relaxed, take).ok()?;
        Some(Lease { choosing: self, until: now + PATIENCE })
    }
}

pub struct Lease<'a> {
    choosing: &'a Choosing,
    until: Nanos,
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let _unless_expired =
            self.choosing.taken_until.compare_exchange(self.until, 0, Release, Relaxed);
    }
}
