//! Gives the core what it needs from this process.

use super::source::SourceText;
use crate::pg::blocking::{self, BlockingWatch};
use crate::pg::portal::Portal;
use crate::pg::{cancel, checkpoint, clock, locks, process, sleep};
use crate::shmem::{self, Segment};
use crate::{policy, settings};
use pgrx::pg_sys::TimestampTz;
use std::cell::Cell;
use std::ffi::c_void;
use std::rc::Rc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use traffic_control_core::base::ids::PortalId;
use traffic_control_core::base::time::{MICROSECOND, Nanos};
use traffic_control_core::budgets::gate::Blocking;
use traffic_control_core::measure::resources::{Resource, Use};
use traffic_control_core::policy::Policy;
use traffic_control_core::statement::{self, Alarm, Fault};

#[derive(Clone)]
pub struct PgBackend {
    segment: &'static Segment,
    /// Postgres's timestamps, in nanoseconds, less our clock, as of the last reading of the CPU clock.
    timestamp_offset: Cell<Nanos>,
    watch: Cell<BlockingWatch>,
    cursor_closed: unsafe extern "C-unwind" fn(*mut c_void),
}

impl PgBackend {
    pub fn new(
        segment: &'static Segment,
        cursor_closed: unsafe extern "C-unwind" fn(*mut c_void),
    ) -> Self {
        let (timestamp_offset, watch) = Default::default();
        Self { segment, timestamp_offset, watch, cursor_closed }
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

impl statement::Backend for PgBackend {
    type Source = SourceText;

    #[inline]
    fn now(&self) -> Nanos {
        clock::now()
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

    fn policy(&self) -> Rc<Policy> {
        let policy = policy::current(self.segment);
        super::rule_facts::follow(&policy.rules);
        policy
    }

    #[inline]
    fn bypass(&self) -> bool {
        settings::bypass()
    }

    #[inline]
    fn has_written(&self) -> bool {
        process::has_written()
    }

    fn begin_waiting(&self) {
        self.watch.set(BlockingWatch::begin());
    }

    fn blocking(&self) -> Blocking {
        match self.watch.get().blocks_others() {
            false => Blocking::Nobody,
            true if self.blocks_an_overdraft() => Blocking::Overdraft,
            true => Blocking::Others,
        }
    }

    #[inline(always)]
    fn set_alarm(&self, alarm: Alarm) {
        match alarm {
            Alarm::Never => cancel::disarm(),
            Alarm::Now => cancel::now(),
            Alarm::At { deadline, cpu_left } => cancel::arm(deadline, cpu_left, cpu_with_workers),
        }
    }

    #[inline(always)]
    fn is_injected(&self, fault: Fault) -> bool {
        settings::is_injected(fault)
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

    fn set_ticking(&self, is_ticking: bool) {
        let is_a_change = checkpoint::set_ticking(is_ticking, &self.segment.my_process().quiet);
        if is_a_change && is_ticking && process::leader() == Some(process::me()) {
            // Each starts its own timer at that checkpoint.
            process::workers_of(process::me()).for_each(checkpoint::prod);
        }
    }

    fn is_needed(&self) -> bool {
        let has_rare_wait = self.segment.shared.watch.has_rare_wait.load(SeqCst);
        blocking::running_statement_blocks_others(has_rare_wait)
    }

    fn watch_cursor(&self, cursor: PortalId) -> f64 {
        // SAFETY: the core asks only for a portal that a running hook has named to it.
        let portal = unsafe { Portal::new(std::ptr::with_exposed_provenance(cursor)) };
        portal.inspect(|it| it.on_close(self.cursor_closed)).map_or(0.0, Portal::expected_rows)
    }
}
