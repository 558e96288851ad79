//! This process's way to shared memory. The core and each guard lay out their own state in it.

pub use crate::pg::shared_memory::Allocator;

use crate::pg::{Local, checkpoint, clock, process};
use crate::settings;
use bytemuck::Zeroable;
use std::cell::Cell;
use std::hash::BuildHasher;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32};
use traffic_control_core::base::host::Host;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::memory::SharedMemory;
use traffic_control_core::base::text::AtomicText;
use traffic_control_core::base::time::{Nanos, UnixMicros};
use traffic_control_core::layout::Shared;
use traffic_control_core::measure::health::commits::CommitTimer;
use traffic_control_core::measure::health::lanes::{Lanes, Running};
use traffic_control_core::measure::process::Process;
use traffic_control_core::policy::config::MAX_CUSTOM_METRICS;

/// What the background workers share, apart from their samples.
#[derive(Zeroable)]
pub struct Workers {
    /// The `errno` for which the postmaster's last policy did not get to the others, or zero.
    pub handover_failure: AtomicI32,
    /// A backend is making a change, which it will add to `changes` itself.
    pub is_changing_policy: AtomicBool,
    /// One more than the sampler's process id, or zero.
    pub sampler: AtomicU32,
    /// Counts the starts of the sampler, so that the workers of an earlier one know to leave.
    pub generation: AtomicU32,
    /// The oid of `metrics_database`, once a worker has connected.
    pub database: AtomicU32,
    pub lanes: Lanes,
    pub running: [Running; MAX_CUSTOM_METRICS + 1],
    pub publishing: Publishing,
}

#[derive(Zeroable)]
pub struct Publishing {
    /// The table may have a version that the follower has not read.
    pub has_news: AtomicBool,
    /// The follower has left, and is not needed until there is news.
    pub has_nothing_to_follow: AtomicBool,
    /// Why the newest version is not in force, or not safely.
    pub trouble: AtomicText<1024>,
}

pub struct Segment {
    pub shared: Shared,
    /// Some budget uses `commit_delay`.
    pub times_commits: &'static AtomicBool,
    pub commit_timers: &'static [CommitTimer],
    pub workers: &'static Workers,
    pub created_at: Nanos,
}

#[unsafe(link_section = ".data.every_statement")]
static SEGMENT: Local<Cell<Option<&'static Segment>>> = Local(Cell::new(None));

/// `None` without the preload.
#[inline]
pub fn segment() -> Option<&'static Segment> {
    SEGMENT.get()
}

/// For the postmaster, which is about to lose it.
pub fn forget() {
    SEGMENT.set(None);
}

impl Segment {
    pub fn my_process(&self) -> &'static Process {
        &self.shared.processes[process::me() as usize]
    }

    pub fn wake_watch(&self) {
        if let Some(sampler) = self.workers.sampler.load(Relaxed).checked_sub(1) {
            process::wake(sampler);
        }
    }
}

pub fn allocate(memory: &mut Allocator) {
    let seed = std::hash::RandomState::new().hash_one(());
    let segment = Segment {
        shared: Shared::new(memory, &Postgres, settings::table_sizes(), seed),
        times_commits: memory.one(),
        commit_timers: memory.for_each_process(),
        workers: memory.one(),
        created_at: clock::now(),
    };
    SEGMENT.set(memory.is_real().then(|| &*Box::leak(Box::new(segment))));
}

pub struct Postgres;

impl Host for Postgres {
    fn date(&self) -> UnixMicros {
        clock::date()
    }

    fn is_standby(&self) -> bool {
        process::on_standby()
    }

    fn pid_of(&self, process: ProcessId) -> i32 {
        process::pid_of(process)
    }

    fn cpu_of(&self, process: ProcessId) -> Nanos {
        clock::cpu_of(process::pid_of(process))
    }

    fn is_waiting(&self, process: ProcessId) -> bool {
        process::wait_event_of(process) != 0
    }

    fn waits_for_a_lock(&self, process: ProcessId) -> bool {
        process::waits_for_a_lock(process)
    }

    fn blocks_by_a_session_lock(&self, process: ProcessId) -> bool {
        crate::pg::locks::blocks_by_an_advisory_lock(process)
    }

    fn wake(&self, process: ProcessId) {
        process::wake(process);
    }

    fn wake_my_workers(&self) {
        if process::leader().is_some() {
            process::workers_of(process::me()).for_each(process::wake);
        }
    }

    fn wake_watch(&self) {
        segment().inspect(|it| it.wake_watch());
    }

    fn prod(&self, process: ProcessId) {
        checkpoint::prod(process);
    }
}
