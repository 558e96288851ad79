//! Gives the core what it needs from this process.

use super::source::Source;
use crate::pg::blocking::Watch;
use crate::pg::portal::Portal;
use crate::pg::{cancel, clock, global, locks, process};
use crate::shmem::{self, Segment};
use crate::{policy, settings};
use pgrx::pg_sys::TimestampTz;
use std::cell::Cell;
use std::ffi::c_void;
use std::rc::Rc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use traffic_control_core::gate::Blocking;
use traffic_control_core::policy::Policy;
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
    let finished = shmem::segment().map_or(0, |it| it.my_process().worker_cpu.load(SeqCst));
    clock::cpu() + finished + process::cpu_of_workers(process::me())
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
        });
    }
}
