//! The decision: whether a statement runs now, waits or is refused, and what it holds if it runs.

mod admit;
mod examine;
mod grant;
mod message;
mod objection;
mod repeat;
mod wait;

pub use admit::Step;
pub use grant::{Account, Cutoff, Grant, Hold, Probation, Reservation};
pub use message::Message;
pub use objection::{Cause, Circumstance, Objection};
pub use repeat::Precedent;
pub use wait::{Attempt, Blocking};

use crate::model::{Cost, PatternKey};
use crate::policy::Policy;
use crate::rules::Matches;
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
pub struct Request<'a> {
    pub matches: &'a Matches,
    pub needs: Needs,
    /// Its pattern, if it is of a kind that may run as a probe.
    pub probe_as: Option<PatternKey>,
}

/// What a budget needs to know about a statement.
#[derive(Clone, Copy, Default)]
pub struct Needs {
    pub estimate: Cost,
    /// Differs from one statement to the next, for `reject_percent`.
    pub dice: u64,
    pub on_standby: bool,
}

impl<'a, H: Host> Gate<'a, H> {
    pub fn queue(&self) -> Queue<'a, H> {
        Queue { buckets: &self.shared.buckets, host: self.host }
    }
}
