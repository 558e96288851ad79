//! What the guard keeps in shared memory: the scheduler, each process's demand, and the watch's verdict.

use super::crowds::Flow;
use super::judge::{CpuPeriod, CpuVerdict};
use super::turns::{Class, Conditions, Scheduler, Seat, Ticket, Turns};
use crate::base::host::Host;
use crate::base::ids::ProcessId;
use crate::base::memory::{Locked, SharedMemory};
use crate::base::time::Nanos;
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU32, AtomicU64};

/// Of two heavy flows that want one place, one runs free.
const HEAVY_PLACES: usize = 4096;

/// How a long statement is scheduled.
#[derive(Clone, Copy, Debug, Default, PartialEq, strum::FromRepr)]
#[repr(u8)]
pub enum CpuRole {
    /// The process runs no long statement.
    #[default]
    None = 0,
    /// It is never held back: it has high priority, is exempt, or others wait for it.
    Free,
    /// The guard may have it make way, but never pauses it.
    Pooled,
    Guarded,
    /// The guard only warns.
    Warned,
    /// A budget gives it this priority.
    Normal,
    Low,
}

/// What a process with a long statement says about itself. Its parallel workers copy the first four.
#[derive(Zeroable)]
#[repr(align(32))]
pub struct Runner {
    role: AtomicU8,
    pub is_young: AtomicBool,
    workload: AtomicU64,
    query: AtomicU64,
    /// The part of a CPU that it would use, in `WHOLE_CPU`s. Zero while something else pauses it.
    pub weight: AtomicU32,
    pub waits_for_turn: AtomicBool,
    /// All that long statements have ever used in this place.
    pub cpu: AtomicI64,
}

impl Runner {
    pub fn role(&self) -> CpuRole {
        CpuRole::from_repr(self.role.load(Relaxed)).unwrap_or_default()
    }

    pub fn flow(&self) -> Flow {
        Flow { workload: self.workload.load(Relaxed), query: self.query.load(Relaxed) }
    }
}

/// What the watch has last found, for the `cpu` view.
#[derive(Clone, Copy, Default, Zeroable)]
pub struct CpuFindings {
    pub period: CpuPeriod,
    pub demand: f64,
    pub heavy_demand: f64,
    pub rests_until: Nanos,
}

#[derive(Zeroable)]
pub(super) struct Bulletin {
    verdict: AtomicU8,
    /// How many CPUs the holders of turns may use while the guard is holding.
    pub turns: AtomicU32,
    pub cpus: AtomicU64,
    pub has_short_statements: AtomicBool,
    /// When a statement of low priority last asked for a turn.
    pub low_asked_at: AtomicI64,
    /// The processes that have a role.
    pub runners: AtomicU32,
    heavy: [AtomicU64; HEAVY_PLACES],
}

#[derive(Clone)]
pub(super) struct CpuBoard {
    scheduler: Locked<Scheduler, Seat>,
    pub findings: Locked<CpuFindings>,
    pub bulletin: &'static Bulletin,
    pub runners: &'static [Runner],
    pub host: &'static dyn Host,
}

impl CpuBoard {
    pub fn new(memory: &mut impl SharedMemory, host: &'static dyn Host) -> Self {
        let (scheduler, findings) = (memory.locked(memory.processes()), memory.locked(0));
        Self {
            scheduler,
            findings,
            bulletin: memory.one(),
            runners: memory.for_each_process(),
            host,
        }
    }

    pub fn cpus(&self) -> f64 {
        f64::from_bits(self.bulletin.cpus.load(Relaxed))
    }

    pub fn verdict(&self) -> CpuVerdict {
        [CpuVerdict::Idle, CpuVerdict::Holding, CpuVerdict::Resting]
            [usize::from(self.bulletin.verdict.load(Relaxed))]
    }

    pub fn set_verdict(&self, verdict: CpuVerdict) {
        self.bulletin.verdict.store(verdict as u8, Relaxed);
    }

    pub fn is_heavy(&self, flow: Flow) -> bool {
        let id = flow.id();
        self.bulletin.heavy[id as usize % HEAVY_PLACES].load(Relaxed) == id
    }

    pub fn set_heavy(&self, flow: Flow, is_heavy: bool) {
        let id = flow.id();
        self.bulletin.heavy[id as usize % HEAVY_PLACES]
            .store(if is_heavy { id } else { 0 }, Relaxed);
    }

    pub fn set_role(&self, process: ProcessId, role: CpuRole, flow: Flow) {
        let runner = &self.runners[process as usize];
        runner.workload.store(flow.workload, Relaxed);
        runner.query.store(flow.query, Relaxed);
        match (runner.role.swap(role as u8, Relaxed) != CpuRole::None as u8, role != CpuRole::None)
        {
            (false, true) => self.bulletin.runners.fetch_add(1, Relaxed),
            (true, false) => self.bulletin.runners.fetch_sub(1, Relaxed),
            _ => 0,
        };
    }

    /// Whether long statements alone could keep every CPU busy.
    pub fn may_be_saturated(&self) -> bool {
        f64::from(self.bulletin.runners.load(Relaxed)) >= self.cpus().max(1.0).floor()
    }

    pub fn ticket(&self, class: Class, process: ProcessId) -> Ticket {
        let runner = &self.runners[process as usize];
        Ticket { class, workload: runner.flow().workload, is_young: runner.is_young.load(Relaxed) }
    }

    /// Calls the scheduler, and then wakes those that it has given a turn.
    pub fn with_turns<R>(&self, now: Nanos, call: impl FnOnce(&mut Turns) -> R) -> R {
        let (bulletin, granted) = (self.bulletin, &mut Vec::new());
        let conditions = Conditions {
            cpus: self.cpus(),
            guards_turns: Some(bulletin.turns.load(Relaxed)).filter(|&turns| turns > 0),
            has_short_statements: bulletin.has_short_statements.load(Relaxed),
            now,
        };
        let answer = self.scheduler.with_rows(|scheduler, seats| {
            call(&mut Turns { scheduler, seats, conditions, granted })
        });
        granted.iter().for_each(|&process| self.host.wake(process));
        answer
    }
}
