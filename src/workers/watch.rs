//! The sampler's watch over running statements.

use crate::guards::{self, Guards};
use crate::pg::report::Fallible;
use crate::pg::{blocking, checkpoint, clock, locks, worker};
use crate::shmem::Segment;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::time::{MILLISECOND, Nanos};
use traffic_control_core::policy::Policy;
use traffic_control_core::watch::{Observer, Watch};

pub struct Lookout {
    watch: Option<Watch<Guards>>,
    was_needed: bool,
}

impl Lookout {
    pub fn new(segment: &'static Segment) -> Self {
        Self { watch: guards::fresh().map(|it| Watch::new(&segment.shared, it)), was_needed: false }
    }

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
            let next_look = self.look(policy, version, clock::now());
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
    fn look(&mut self, policy: &Policy, version: u64, now: Nanos) -> Nanos {
        // One more look lets go of the statements that the last limits held.
        let was_needed = std::mem::replace(&mut self.was_needed, policy.has_limits());
        if !checkpoint::is_available() || !(was_needed || self.was_needed) {
            return Nanos::MAX;
        }
        self.watch.as_mut().map_or(Nanos::MAX, |it| it.look(&LockTable, policy, version, now))
    }
}

struct LockTable;

impl Observer for LockTable {
    fn blockers(&self) -> Vec<ProcessId> {
        let mut blockers = Vec::new();
        locks::for_each_blocker(|it| blockers.push(it));
        blockers
    }

    fn rare_waits(&self) -> u64 {
        blocking::rare_waits()
    }
}
