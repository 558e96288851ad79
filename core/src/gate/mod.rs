//! The decision: whether a statement runs now, waits or is refused, and what it holds if it runs.

mod admit;
mod claims;
mod examine;
mod grant;
mod pace;
mod take;
mod wait;

pub use admit::Step;
pub use claims::Claims;
pub use grant::{Account, Cutoff, Grant, Hold, ProbeLimit, Reservation};
pub use wait::{Attempt, Blocking};

use crate::model::{Cost, PatternKey};
use crate::policy::Policy;
use crate::shared::queue::Queue;
use crate::shared::{Host, ProcessId, Shared};

/// One backend's way to the shared state, under one policy.
pub struct Gate<'a, H> {
    pub shared: &'a Shared<'a>,
    pub policy: &'a Policy,
    pub host: &'a H,
    pub process: ProcessId,
}

/// A statement that asks to run.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub claims: &'a Claims,
    pub estimate: Cost,
    /// Its pattern, if it is of a kind that may run as a probe.
    pub probe_as: Option<&'a PatternKey>,
}

impl<'a, H: Host> Gate<'a, H> {
    pub fn queue(&self) -> Queue<'a, H> {
        Queue { buckets: &self.shared.buckets, host: self.host }
    }
}
