//! What a connection needs from the process that it lives in.

use crate::base::ids::PortalId;
use crate::base::time::Nanos;
use crate::budgets::gate::Blocking;
use crate::measure::description::Source;
use crate::measure::resources::Use;
use crate::policy::Policy;
use std::rc::Rc;

/// What a test can inject, to show that the server survives it.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// A panic at this point.
    Admit = 1,
    Settle,
    Checkpoint,
    /// Every statement has checkpoints, and pauses often.
    Pauses,
}

impl Fault {
    #[inline(always)]
    pub(super) fn panic_if_injected(self, backend: &impl Backend) {
        #[cold]
        #[inline(never)]
        fn fail(point: Fault) -> ! {
            panic!("injected at {point:?}")
        }
        if backend.is_injected(self) {
            fail(self);
        }
    }
}

/// When the running statement is cancelled.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Alarm {
    /// Also takes back a cancel that has not been served yet.
    Never,
    Now,
    /// At this time, or once the statement has used this much more CPU.
    At {
        deadline: Option<Nanos>,
        cpu_left: Option<Nanos>,
    },
}

/// No method serves an interrupt or calls back into the connection.
pub trait Backend: Clone {
    type Source: Source;

    fn now(&self) -> Nanos;
    /// Takes a system call, unlike the other clocks.
    fn cpu_clock(&self) -> Nanos;
    /// When the client's current message came. It is free, but wrong after the date has been set.
    fn message_arrived(&self) -> Nanos;
    /// The WAL and the reads that Postgres has counted for this process.
    fn counters(&self) -> Use;

    fn policy(&self) -> Rc<Policy>;
    fn bypass(&self) -> bool;
    fn is_injected(&self, fault: Fault) -> bool;

    fn has_written(&self) -> bool;
    /// Notes that a statement begins to wait for admission: [`Self::blocking`] counts from here.
    fn begin_waiting(&self);
    fn blocking(&self) -> Blocking;
    /// Whether another process cannot go on until the running statement does.
    fn is_needed(&self) -> bool;

    fn set_alarm(&self, alarm: Alarm);
    /// Whether checkpoints come as the process uses CPU.
    fn set_ticking(&self, is_ticking: bool);
    /// Ends the connection if its client has gone and the portal only reads.
    fn end_if_abandoned_read(&self, portal: PortalId);
    /// Asks to be told when the portal closes, and returns the rows that the planner expects of it.
    fn watch_cursor(&self, cursor: PortalId) -> f64;
}
