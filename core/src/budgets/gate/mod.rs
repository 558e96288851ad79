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

use super::Budgets;
use crate::base::ids::ProcessId;
use crate::measure::model::{Cost, PatternKey};
use crate::policy::Policy;

/// One backend's way to the shared state, under one policy.
pub struct Gate<'a> {
    pub shared: &'a Budgets,
    pub policy: &'a Policy,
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
