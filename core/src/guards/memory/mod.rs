//! The `memory` guard, and the budget key `max_memory`.
//!
//! Statements are measured at their checkpoints. Two things escape those: what is allocated between
//! them ([`allocation`]), and what a connection keeps between statements ([`kept_memory`]).

pub mod allocation;
mod kept_memory;
pub mod machine_memory;
pub mod process_memory;

use super::holdings::choice::Contender;
use super::holdings::{
    Device, Holdable, HoldingLimit, Ledger, LimitCheck, MeasuredStatement, Measurement, Overuse,
    OwnSize, OwnStatement, Releases, Room,
};
use super::{Client, Guard, Pausing, Question, Tick, Worker, WorkerStage};
use crate::base::ids::ProcessId;
use crate::base::memory::SharedMemory;
use crate::base::size::{Bytes, MEGABYTE};
use crate::base::time::{MICROSECOND, MILLISECOND, Nanos, UnixMicros};
use crate::decisions::SqlState;
use crate::measure::resources::Resource;
use crate::policy::config::Mode;
use crate::policy::{GuardName, LiveBudget, Policy};
use allocation::Allocations;
use bytemuck::Zeroable;
use kept_memory::{KeptMemory, SharedKeptMemory};
use process_memory::ProcessMemory;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

/// Files are dated by a clock that can be this much behind.
const FILE_CLOCK_LAG: Nanos = 20 * MILLISECOND;
/// More than a process can fill in a nanosecond of CPU.
const FASTEST_GROWTH: Bytes = 4;
/// About what the allocator keeps for reuse when nothing pins its heap.
const KEPT_FOR_REUSE: Bytes = 64 * MEGABYTE;

pub trait MemoryKernel: Clone {
    fn now(&self) -> Nanos;
    fn room(&self) -> Option<Room>;
    fn private_memory(&self, process: ProcessId) -> Option<Bytes>;
    /// Zeros where the kernel does not tell.
    fn own_memory(&self) -> ProcessMemory;
    /// The dynamic shared memory that this process has attached, in segments made after `since`.
    fn own_segments(&self, since: UnixMicros) -> Bytes;
    fn return_free_memory(&self);
}

#[derive(Zeroable)]
struct MemoryUse {
    /// The process's private memory, and what it had of that before the statement.
    private: AtomicI64,
    private_before: AtomicI64,
    /// The statement's dynamic shared memory that it has attached.
    segments: AtomicI64,
    /// Since its last checkpoint: what it has taken for the client's message, parsing included,
    for_message: AtomicI64,
    /// and what its private memory will be once it has filled a large allocation.
    promised: AtomicI64,
    kept: SharedKeptMemory,
}

impl MemoryUse {
    fn taken(&self) -> Bytes {
        (self.private.load(Relaxed) - self.private_before.load(Relaxed)).max(0)
    }

    fn forget_allocations(&self) {
        self.for_message.store(0, Relaxed);
        self.promised.store(0, Relaxed);
    }
}

#[derive(Clone)]
pub struct Ram<K> {
    kernel: K,
    uses: &'static [MemoryUse],
}

impl<K: MemoryKernel> Holdable for Ram<K> {
    const GUARD: GuardName = GuardName::Memory;
    const BUDGET_KEY: &str = "max_memory";
    const CODE: SqlState = SqlState::OutOfMemory;
    const WORDS: [&str; 3] = ["memory", "The machine or its control group", "the reserve"];

    fn budget_limit(budget: &LiveBudget) -> Option<Bytes> {
        budget.spec.max_memory
    }

    fn guard_limit(policy: &Policy) -> Option<Bytes> {
        Some(policy.settings.memory_limit).filter(|&size| size > 0)
    }

    fn rooms(&self, _: &Policy) -> Vec<(Room, Option<Device>)> {
        Vec::from_iter(self.kernel.room().map(|room| (room, None)))
    }

    fn size_of(&self, statement: &MeasuredStatement) -> Bytes {
        let uses = || statement.processes.iter().map(|&it| &self.uses[it as usize]);
        // They all attach the same segments.
        let shared = uses().map(|it| it.segments.load(Relaxed)).max();
        uses().map(MemoryUse::taken).sum::<Bytes>() + shared.unwrap_or(0)
    }

    fn measure(&self, statements: &[&MeasuredStatement]) -> Measurement {
        for &process in statements.iter().filter(|it| it.is_open).flat_map(|it| &it.processes) {
            let published = &self.uses[process as usize].private;
            let (known, private) =
                (published.load(Relaxed), self.kernel.private_memory(process).unwrap_or(0));
            let _unless_it_has_news = published.compare_exchange(known, private, Relaxed, Relaxed);
        }
        Measurement::default()
    }

    fn kept_by(&self, process: ProcessId, limit: HoldingLimit, now: Nanos) -> Option<Contender> {
        limit.size.is_none().then(|| self.uses[process as usize].kept.as_contender(now))?
    }

    fn close(&self, process: ProcessId, overuse: Overuse, mode: Mode, now: Nanos) {
        self.uses[process as usize].kept.choose(overuse, mode, now);
    }

    fn give_back(&self) {
        self.kernel.return_free_memory();
    }
}

#[derive(Clone)]
pub struct MemoryGuard<K> {
    pub ledger: Ledger<Ram<K>>,
    pub allocations: Allocations,
    statement: OwnStatement,
    /// The last reading, which may be from before the statement.
    memory: ProcessMemory,
    /// The private memory before the statement.
    before: Bytes,
    /// How much freed memory is worth giving back to the kernel. `None` if memory is not limited.
    return_from: Option<Bytes>,
    kept: KeptMemory,
}

fn worth_returning(limit: HoldingLimit) -> Bytes {
    limit.size.map_or(KEPT_FOR_REUSE, |size| (size / 16).clamp(MEGABYTE, KEPT_FOR_REUSE))
}

impl<K: MemoryKernel> MemoryGuard<K> {
    pub fn new(memory: &mut impl SharedMemory, kernel: K) -> Self {
        let ram = Ram { kernel, uses: memory.for_each_process() };
        let ledger = Ledger::new(memory, ram);
        let (allocations, statement, memory, before, return_from, kept) = Default::default();
        Self { ledger, allocations, statement, memory, before, return_from, kept }
    }

    fn use_of(&self, process: ProcessId) -> &'static MemoryUse {
        &self.ledger.resource.uses[process as usize]
    }

    /// `continues` if the statement has been measured before, be it in its planning.
    fn publish(&mut self, by: LimitCheck, cpu: Nanos, continues: bool) -> OwnSize {
        let (kernel, mine) = (&self.ledger.resource.kernel, self.use_of(by.process));
        let memory = kernel.own_memory();
        if self.statement.begin(&self.ledger, by, continues) {
            // The last reading may be old, and the first checkpoint late.
            let at_least = memory.private - cpu.saturating_mul(FASTEST_GROWTH);
            let earlier = if continues { self.before } else { self.memory.private.max(at_least) };
            self.before =
                earlier.min(self.allocations.before_message.unwrap_or(earlier)).min(memory.private);
            mine.private_before.store(self.before, Relaxed);
            mine.segments.store(0, Relaxed);
        }
        mine.private.store(memory.private, Relaxed);
        mine.forget_allocations();
        if std::mem::replace(&mut self.memory, memory).mapped != memory.mapped {
            let age = (by.now - self.statement.since + FILE_CLOCK_LAG) / MICROSECOND;
            mine.segments.store(kernel.own_segments(by.shared.host.date() - age), Relaxed);
        }
        let limits = by.limits::<Ram<K>>().map(worth_returning);
        self.return_from =
            limits.chain(self.allocations.before_message.and(self.return_from)).min();
        OwnSize { now: memory.private + mine.segments.load(Relaxed), before: self.before }
    }
}

impl<K: MemoryKernel> Guard for MemoryGuard<K> {
    fn at_checkpoint(&mut self, client: &mut Client, pausing: &mut Pausing) {
        if !client.is_starting {
            let (by, cpu) = (LimitCheck::by_client(client), client.used[Resource::Cpu]);
            let size = self.publish(by, cpu, self.statement.continues(client));
            self.statement.answer(&self.ledger, size, client, pausing);
        }
    }

    fn when_asked(&mut self, client: &mut Client, _: &Question) {
        self.answer_for_kept_memory(client);
    }

    fn in_worker(&mut self, worker: &Worker, pausing: &mut Pausing) {
        let by = LimitCheck::by_worker(worker);
        if worker.stage == WorkerStage::Finish {
            self.at_exit(worker.process);
        } else if worker.stage == WorkerStage::Checkpoint
            && OwnStatement::has_leader(&self.ledger, by)
        {
            let size = self.publish(by, worker.cpu, self.statement.since != 0);
            self.statement.check_if_due(&self.ledger, size, by, pausing);
        }
    }

    fn at_exit(&mut self, process: ProcessId) {
        self.memory = ProcessMemory::default();
        self.use_of(process).kept.exit(self.ledger.resource.kernel.now());
        self.use_of(process).forget_allocations();
        self.ledger.leave(process);
    }

    fn on_tick(&mut self, tick: &mut Tick) {
        self.statement.repeat_stops(&self.ledger, tick);
    }
}

impl<K: MemoryKernel> Releases for MemoryGuard<K> {
    fn needs_release(&self) -> bool {
        self.statement.was_stopped
            || self.allocations.before_message.is_some()
            || (self.statement.since != 0 && self.memory.private - self.before >= MEGABYTE)
    }

    fn release(&mut self, by: LimitCheck) -> bool {
        let kernel = &self.ledger.resource.kernel;
        let before = self.allocations.before_message.take().unwrap_or(self.before);
        let is_much = |memory: ProcessMemory| {
            self.return_from.is_some_and(|it| memory.private - before >= it)
        };
        let mut memory = kernel.own_memory();
        if std::mem::take(&mut self.statement.was_stopped) || is_much(memory) {
            kernel.return_free_memory();
            memory = kernel.own_memory();
        }
        // A portal keeps its memory until it is closed.
        let is_much_left = is_much(memory);
        self.memory = memory;
        self.use_of(by.process).forget_allocations();
        self.ledger.leave(by.process);
        self.publish_kept_memory(by);
        is_much_left
    }
}
