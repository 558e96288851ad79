//! What the `memory` and `disk` guards share: limits on something that statements hold together.
//!
//! Each process measures itself at its checkpoints, and publishes that in a [`Ledger`]. When it has
//! grown, it compares the use of all statements with the limits, and may choose one to stop. The watch
//! does none of this, since reading files can be slow.

mod answer;
mod check;
pub mod choice;
mod ledger;
mod overuse;

pub use answer::{OwnSize, OwnStatement};
pub use check::{Finding, HoldingLimit, LimitCheck, Sharers};
pub use ledger::{Ledger, MeasuredStatement, SharedOveruse};
pub use overuse::Overuse;

use crate::base::ids::ProcessId;
use crate::base::size::Bytes;
use crate::base::time::Nanos;
use crate::decisions::SqlState;
use crate::policy::config::Mode;
use crate::policy::{GuardName, LiveBudget, Policy};
use choice::Contender;
use std::collections::HashMap;

/// What is left of the machine's memory, or of a file system.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Room {
    pub free: Bytes,
    /// What a guard keeps free.
    pub reserve: Bytes,
}

impl Room {
    /// Negative when less than the reserve is free.
    pub fn spare(self) -> Bytes {
        self.free - self.reserve
    }
}

pub type Device = u64;

#[derive(Default)]
pub struct Measurement {
    /// What each statement holds on each device, by the statement's leader.
    pub on_devices: HashMap<(ProcessId, Device), Bytes>,
    /// If the measurement stops nobody, the next one waits this long.
    pub rest: Nanos,
}

/// Memory, or temporary files.
#[allow(unused_variables)]
pub trait Holdable {
    const GUARD: GuardName;
    const BUDGET_KEY: &str;
    const CODE: SqlState;
    /// For messages: what is held, where, and the name of what is kept free there.
    const WORDS: [&str; 3];
    /// Some file systems take a while to free what was deleted.
    const FREES_SLOWLY: bool = false;

    fn budget_limit(budget: &LiveBudget) -> Option<Bytes>;

    /// `None` if the guard goes by [`Self::rooms`].
    fn guard_limit(policy: &Policy) -> Option<Bytes> {
        None
    }

    fn rooms(&self, policy: &Policy) -> Vec<(Room, Option<Device>)>;

    /// What the statement's processes have published.
    fn size_of(&self, statement: &MeasuredStatement) -> Bytes;

    /// Asks the kernel, and corrects what the statements have published.
    fn measure(&self, statements: &[&MeasuredStatement]) -> Measurement;

    /// What a connection keeps between statements, as far as that counts towards the limit.
    fn kept_by(&self, process: ProcessId, limit: HoldingLimit, now: Nanos) -> Option<Contender>;

    /// Tells a connection that what it keeps was chosen.
    fn close(&self, process: ProcessId, overuse: Overuse, mode: Mode, now: Nanos) {}

    /// Gives the kernel what this process has freed.
    fn give_back(&self) {}
}

/// A guard with work to do once Postgres has freed what a statement held.
pub trait Releases {
    /// Whether [`Self::release`] must be called when the client's message has been dealt with.
    fn needs_release(&self) -> bool;

    /// Returns whether there may be more to release when the transaction ends.
    fn release(&mut self, check: LimitCheck) -> bool;
}
