//! The sampler's watch over running statements.

use crate::pg::report::Fallible;
use crate::pg::{blocking, checkpoint, clock, locks, process, worker};
use crate::shmem::Segment;
use traffic_control_core::policy::Policy;
use traffic_control_core::shared::ProcessId;
use traffic_control_core::time::Nanos;
use traffic_control_core::watch::{self, Observer};

#[derive(Default)]
pub struct Watch {
    statements: watch::Watch,
}

impl Watch {
    /// Watches until `deadline`, or until the sampler is woken for anything.
    pub fn keep_until(
        &mut self,
        segment: &Segment,
        (policy, version): (&Policy, u64),
        deadline: Nanos,
    ) -> Fallible<()> {
        loop {
            let next_look = self.look(segment, policy, version, clock::now());
            worker::rest_until(next_look.min(deadline))?;
            if !(next_look..deadline).contains(&clock::now())
                || worker::is_told_to_stop()
                || crate::policy::version(segment) != version
            {
                return Ok(());
            }
        }
    }

    /// Returns when to look again.
    fn look(&mut self, segment: &Segment, policy: &Policy, version: u64, now: Nanos) -> Nanos {
        if !checkpoint::is_available() {
            return Nanos::MAX;
        }
        self.statements.look(&segment.shared, segment, (policy.settings.cpus, version), now)
    }
}

impl Observer for Segment {
    fn is_waiting(&self, process: ProcessId) -> bool {
        process::wait_event_of(process) != 0
    }

    fn cpu_of(&self, process: ProcessId) -> Nanos {
        clock::cpu_of(process::pid_of(process))
    }

    fn for_each_blocker(&self, each: impl FnMut(ProcessId)) {
        locks::for_each_blocker(each);
    }

    fn rare_waits(&self) -> u64 {
        blocking::rare_waits()
    }
}
