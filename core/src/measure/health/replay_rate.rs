//! How fast a standby replays while it has more than enough to do.

use super::Lsn;
use crate::base::time::{Nanos, SECOND};

/// How quickly older progress loses its weight.
const MEMORY: Nanos = 2 * SECOND;

/// Covers one unbroken busy spell. It is measured from one advance to the next, so a standby that
/// stands still has no rate, and is judged by age alone.
pub struct ReplayRate {
    position: Lsn,
    reached_at: Nanos,
    bytes: f64,
    time: f64,
}

impl ReplayRate {
    pub fn starting_at(position: Lsn, now: Nanos) -> Self {
        Self { position, reached_at: now, bytes: 0.0, time: 0.0 }
    }

    pub fn observe(&mut self, position: Lsn, now: Nanos) {
        if position > self.position {
            let elapsed = (now - self.reached_at) as f64;
            let kept = (-elapsed / MEMORY as f64).exp();
            self.bytes = self.bytes * kept + (position - self.position) as f64;
            self.time = self.time * kept + elapsed;
            (self.position, self.reached_at) = (position, now);
        }
    }

    pub fn time_to_replay(&self, backlog: u64) -> Option<Nanos> {
        (self.bytes > 0.0).then(|| (backlog as f64 * self.time / self.bytes) as Nanos)
    }
}
