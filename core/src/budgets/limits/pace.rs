//! How long a limit wants a running statement to pause.

use crate::base::drain::Drain;
use crate::base::time::Nanos;

/// In a bucket that others keep full, those that pause get this small a part of its rate.
const SLOWDOWN: i64 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pace {
    /// Until the bucket's excess has drained.
    most: Nanos,
    /// What pays for the statement's latest use. So the debts of others cannot stop it for good.
    own: Nanos,
}

impl Pace {
    pub fn new(drain: &Drain, excess: i64, running: u32, used: i64) -> Option<Self> {
        let own = used.saturating_mul(SLOWDOWN * i64::from(running.max(1)));
        (excess > 0)
            .then(|| Self { most: drain.time_to_drain(excess), own: drain.time_to_drain(own) })
    }

    pub fn at_most(most: Nanos) -> Self {
        Self { most, own: most }
    }

    /// For a statement that already had to pause until `earlier`.
    pub fn until(self, earlier: Nanos, now: Nanos) -> Nanos {
        earlier.max(now).saturating_add(self.own).min(now.saturating_add(self.most))
    }
}
