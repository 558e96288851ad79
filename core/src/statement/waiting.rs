//! A statement's wait before it runs: for `session_throttle`, in a queue, or for `refusal_delay`.

use super::{Backend, Next, Phase, Server};
use crate::base::ids::ProcessId;
use crate::base::time::{MILLISECOND, Nanos};
use crate::budgets::gate::{Attempt, Blocking};
use crate::budgets::limits::session_throttle;
use crate::layout::Shared;

/// The longest time between two checks whether others are blocked on a waiting statement.
pub(super) const LONGEST_GAP: Nanos = 200 * MILLISECOND;

pub(super) struct Waiting {
    pub attempt: Attempt,
    pub throttle_windows: session_throttle::Windows,
    began: Nanos,
    next_check: Nanos,
    shortest_gap: Nanos,
}

impl Waiting {
    pub fn new(process: ProcessId, now: Nanos) -> Self {
        let (attempt, throttle_windows) = (Attempt::new(process, false, now), Default::default());
        Self { attempt, throttle_windows, began: 0, next_check: 0, shortest_gap: 0 }
    }

    pub fn begin(&mut self, backend: &impl Backend, shortest_gap: Nanos, now: Nanos) {
        (self.began, self.next_check, self.shortest_gap) = (now, now + shortest_gap, shortest_gap);
        backend.begin_waiting();
    }

    /// Whether it is time to ask if others cannot go on until this backend does.
    pub fn is_check_due(&mut self, now: Nanos) -> bool {
        let is_due = now >= self.next_check;
        if is_due {
            self.next_check = now + ((now - self.began) / 2).clamp(self.shortest_gap, LONGEST_GAP);
        }
        is_due
    }

    pub fn sleep(&self, until: Nanos) -> Next {
        Next::Sleep { until: until.min(self.next_check) }
    }

    /// `None` once a delay is over. It ends early if the policy changes, or another backend is blocked
    /// on this one.
    pub fn sleep_on(
        &mut self,
        server: &Server<impl Backend>,
        until: Nanos,
        now: Nanos,
    ) -> Option<Next> {
        let is_over = now >= until
            || server.has_newer_policy()
            || (self.is_check_due(now) && server.backend.blocking() != Blocking::Nobody);
        (!is_over).then(|| self.sleep(until))
    }
}

impl Phase {
    /// Adds the time since the last call to the budget's `waited_ms`, if a budget delays the statement.
    pub(super) fn count_delay(&mut self, shared: &Shared, now: Nanos) {
        if let Self::Delayed { since, budget: Some(budget), .. } = self {
            shared.budgets.counters.count_wait(*budget, now - std::mem::replace(since, now));
        }
    }
}
