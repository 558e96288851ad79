//! The sampler's watch over running statements. It must never be late, so it lists no directory and
//! asks no file system for its size.

use crate::pg::report::Fallible;
use crate::pg::system::System;
use crate::pg::{blocking, checkpoint, clock, lock_waits, locks, process, worker};
use crate::shmem::Segment;
use traffic_control_core::blockers::{Round, Timekeeper};
use traffic_control_core::holdings::look::repeat_stops;
use traffic_control_core::policy::Policy;
use traffic_control_core::shared::ProcessId;
use traffic_control_core::time::{MILLISECOND, Nanos};
use traffic_control_core::watch::{self, Observer};

const BETWEEN_REPEATED_STOPS: Nanos = 90 * MILLISECOND;

#[derive(Default)]
pub struct Watch {
    statements: watch::Watch,
    blockers: Timekeeper,
    stops_due: Nanos,
    was_needed: bool,
}

impl Watch {
    /// Watches until `deadline`, or until the sampler is woken for anything.
    pub fn keep_until(
        &mut self,
        segment: &Segment,
        (policy, version): (&Policy, u64),
        deadline: Nanos,
    ) -> Fallible<()> {
        // A wake-up that comes just as a look is due goes unnoticed, but not for long.
        let deadline = if policy.has_limits() {
            deadline.min(clock::now() + 250 * MILLISECOND)
        } else {
            deadline
        };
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
        // One more look lets go of the statements that the last limits held.
        let was_needed = std::mem::replace(&mut self.was_needed, policy.has_limits());
        if !checkpoint::is_available() || !(was_needed || self.was_needed) {
            return Nanos::MAX;
        }
        if now >= self.stops_due {
            repeat_stops(segment.shared.processes, &System);
            self.stops_due = now + BETWEEN_REPEATED_STOPS;
        }
        let round =
            Round { policy, policy_version: version, processes: segment.shared.processes, now };
        let for_blockers =
            self.blockers.tend(&round, lock_waits::if_one_is_as_old_as, checkpoint::prod);
        let next =
            self.statements.look(&segment.shared, segment, (policy.settings.cpus, version), now);
        next.min(for_blockers.unwrap_or(Nanos::MAX))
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
