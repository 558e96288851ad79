//! Gives the core what it needs from this process.

use super::holdings;
use super::source::Source;
use crate::pg::blocking::Watch;
use crate::pg::portal::Portal;
use crate::pg::{
    blocking, cancel, checkpoint, clock, cpu_scheduling, global, locks, process, sleep,
};
use crate::shmem::{self, Segment};
use crate::{policy, settings};
use pgrx::pg_sys::TimestampTz;
use std::cell::Cell;
use std::ffi::c_void;
use std::rc::Rc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use traffic_control_core::gate::Blocking;
use traffic_control_core::holdings::own::{Age, Answer};
use traffic_control_core::policy::Policy;
use traffic_control_core::resources::{Resource, Use};
use traffic_control_core::shared::ProcessId;
use traffic_control_core::shared::events::Event;
use traffic_control_core::shared::usage::Usage;
use traffic_control_core::statement::{self, Fault, PortalId};
use traffic_control_core::time::{MICROSECOND, Nanos, UnixMicros};

pub struct Backend {
    segment: &'static Segment,
    policy_version: &'static AtomicU64,
    /// Postgres's timestamps, in nanoseconds, less our clock, as of the last reading of the CPU clock.
    timestamp_offset: Cell<Nanos>,
    watch: Cell<Watch>,
    cursor_closed: unsafe extern "C-unwind" fn(*mut c_void),
}

impl Backend {
    pub fn new(
        segment: &'static Segment,
        cursor_closed: unsafe extern "C-unwind" fn(*mut c_void),
    ) -> Self {
        let (timestamp_offset, watch) = Default::default();
        let policy_version = &segment.header.policy_version;
        Self { segment, policy_version, timestamp_offset, watch, cursor_closed }
    }

    /// One of Postgres's timestamps on our clock.
    #[inline]
    pub fn moment_of(&self, timestamp: TimestampTz) -> Nanos {
        timestamp.wrapping_mul(MICROSECOND).wrapping_sub(self.timestamp_offset.get())
    }

    fn blocks_an_overdraft(&self) -> bool {
        (self.segment.shared.processes.iter().zip(0..)).any(|(other, id)| {
            other.is_over_limit.load(Relaxed) && locks::blockers_of(id).contains(&process::me())
        })
    }
}

fn cpu_with_workers() -> Nanos {
    let workers = shmem::segment().map(|it| it.my_process().workers.load()[Resource::Cpu]);
    clock::cpu() + workers.unwrap_or(0)
}

impl statement::Backend for Backend {
    type Host = Segment;
    type Source = Source;

    #[inline]
    fn host(&self) -> &Segment {
        self.segment
    }

    #[inline]
    fn now(&self) -> Nanos {
        clock::now()
    }

    fn date(&self) -> UnixMicros {
        clock::date()
    }

    fn cpu_clock(&self) -> Nanos {
        let timestamp = clock::timestamp_in(0).wrapping_mul(MICROSECOND);
        self.timestamp_offset.set(timestamp.wrapping_sub(clock::now()));
        clock::cpu()
    }

    #[inline]
    fn message_arrived(&self) -> Nanos {
        self.moment_of(clock::message_timestamp())
    }

    #[inline]
    fn policy_version(&self) -> u64 {
        self.policy_version.load(SeqCst)
    }

    fn policy(&self) -> Rc<Policy> {
        let policy = policy::current(self.segment);
        super::rule_facts::follow(&policy.rules);
        policy
    }

    #[inline]
    fn bypass(&self) -> bool {
        settings::bypass()
    }

    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn prefetch(address: usize) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: every x86-64 has the instruction, and it never faults.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(address)) };
    }

    fn pid(&self) -> i32 {
        global!(MyProcPid)
    }

    #[inline]
    fn has_written(&self) -> bool {
        process::has_written()
    }

    fn begin_waiting(&self) {
        self.watch.set(Watch::begin());
    }

    fn blocking(&self) -> Blocking {
        match self.watch.get().blocks_others() {
            false => Blocking::Nobody,
            true if self.blocks_an_overdraft() => Blocking::Overdraft,
            true => Blocking::Others,
        }
    }

    #[inline]
    fn arm(&self, deadline: Option<Nanos>, cpu_left: Option<Nanos>) {
        cancel::arm(deadline, cpu_left, cpu_with_workers);
    }

    #[inline]
    fn disarm(&self) {
        cancel::disarm();
    }

    fn cancel(&self) {
        cancel::now();
    }

    fn end_if_abandoned_read(&self, portal: PortalId) {
        // SAFETY: it is that of the running statement.
        let portal = unsafe { Portal::new(std::ptr::with_exposed_provenance(portal)) };
        if !process::has_written()
            && sleep::has_client_gone()
            && portal.is_some_and(Portal::only_reads)
            && !sleep::has_client_left_statements()
        {
            sleep::note_client_gone();
        }
    }

    #[inline(always)]
    fn counters(&self) -> Use {
        let (wal, read) = process::wal_and_reads();
        Use::default().with(Resource::Wal, wal).with(Resource::Read, read)
    }

    fn time_waited_for_cpu(&self) -> Option<Nanos> {
        cpu_scheduling::time_waited_for_cpu()
    }

    fn set_ticking(&self, is_ticking: bool) {
        let is_a_change = checkpoint::set_ticking(is_ticking, &self.segment.my_process().quiet);
        if is_a_change && is_ticking && process::leader() == Some(process::me()) {
            // Each starts its own timer at that checkpoint.
            process::workers_of(process::me()).for_each(checkpoint::prod);
        }
    }

    fn checkpoint_at(&self, time: Nanos) {
        checkpoint::request_at(time);
    }

    fn is_needed(&self) -> bool {
        let has_rare_wait = self.segment.shared.fixed.watch.has_rare_wait.load(SeqCst);
        blocking::running_statement_blocks_others(has_rare_wait)
    }

    fn make_way(&self, holders: usize) {
        cpu_scheduling::make_way(holders);
    }

    fn set_unhurried(&self, is_unhurried: bool) {
        cpu_scheduling::set_unhurried(is_unhurried);
    }

    fn wake_workers(&self) {
        if process::leader().is_some() {
            process::workers_of(process::me()).for_each(process::wake);
        }
    }

    fn wake_watch(&self) {
        self.segment.wake_watch();
    }

    #[inline]
    fn forces_pauses(&self) -> bool {
        settings::forces_pauses()
    }

    fn measure_holdings(&self, policy: &Policy, age: Age) -> Answer {
        holdings::measure(self.segment, policy, age)
    }

    fn measure_holdings_for(&self, leader: ProcessId, cpu: Nanos) -> bool {
        holdings::measure_for(self.segment, leader, cpu)
    }

    fn watch_cursor(&self, cursor: PortalId) -> f64 {
        // SAFETY: the core asks only for a portal that a running hook has named to it.
        let portal = unsafe { Portal::new(std::ptr::with_exposed_provenance(cursor)) };
        portal.inspect(|it| it.on_close(self.cursor_closed)).map_or(0.0, Portal::expected_rows)
    }

    fn record(&self, event: &Event) {
        self.segment.events.with(|events| events.record(event));
    }

    fn with_usage(&self, may_wait: bool, change: impl FnOnce(&mut Usage)) -> bool {
        if !may_wait {
            return self.segment.usage.try_with(change).is_some();
        }
        self.segment.usage.with(change);
        true
    }

    fn note_left_out_of_log(&self) {
        self.segment.wake_sampler();
    }

    #[inline]
    fn fail_if_told(&self, point: Fault) {
        settings::fail_if_told(match point {
            Fault::Admit => settings::Fault::Admit,
            Fault::Settle => settings::Fault::Settle,
            Fault::Checkpoint => settings::Fault::Checkpoint,
        });
    }
}
