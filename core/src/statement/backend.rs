//! What a connection needs from the process that it lives in.

use super::{PortalId, Source};
use crate::gate::Blocking;
use crate::holdings::own::{Age, Answer};
use crate::policy::Policy;
use crate::resources::Use;
use crate::shared::events::Event;
use crate::shared::usage::Usage;
use crate::shared::{Host, ProcessId};
use crate::time::{Nanos, UnixMicros};
use std::rc::Rc;

/// Where a test can make our code panic, to show that the server survives it.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Admit,
    Settle,
    Checkpoint,
}

/// No method serves an interrupt or calls back into the connection.
pub trait Backend {
    type Host: Host;
    type Source: Source;

    fn host(&self) -> &Self::Host;

    fn now(&self) -> Nanos;
    fn date(&self) -> UnixMicros;
    /// It takes a system call, unlike the other clocks.
    fn cpu_clock(&self) -> Nanos;
    /// When the client's current message came. It is free, but wrong after the date has been set.
    fn message_arrived(&self) -> Nanos;

    /// The WAL and the reads that Postgres has counted for this process.
    fn counters(&self) -> Use;
    /// How long it has been ready to run without a CPU, if the kernel says.
    fn time_waited_for_cpu(&self) -> Option<Nanos>;

    fn policy_version(&self) -> u64;
    fn policy(&self) -> Rc<Policy>;
    fn bypass(&self) -> bool;

    /// Asks the CPU to cache what is at this address, which need not be valid.
    fn prefetch(_address: usize) {}
    fn pid(&self) -> i32;
    fn has_written(&self) -> bool;
    /// Notes that we begin to hold the process back: [`Self::blocking`] counts from here.
    fn begin_waiting(&self);
    fn blocking(&self) -> Blocking;

    /// Has the statement cancelled at this time, or once it has used this much more CPU.
    fn arm(&self, deadline: Option<Nanos>, cpu_left: Option<Nanos>);
    fn disarm(&self);
    /// Has it cancelled at once.
    fn cancel(&self);
    /// Ends the connection if its client has gone and the portal only reads.
    fn end_if_abandoned_read(&self, portal: PortalId);

    /// Whether checkpoints come as the process uses CPU.
    fn set_ticking(&self, is_ticking: bool);
    /// Asks for one more at this time. Zero takes that back.
    fn checkpoint_at(&self, time: Nanos);
    /// Whether another process cannot go on until this one does.
    fn is_needed(&self) -> bool;
    /// Offers the CPU to a process that has woken up, unless only these holders of turns are ready.
    fn make_way(&self, holders: usize);
    /// While it is on, this process takes no CPU from another by waking up.
    fn set_unhurried(&self, is_unhurried: bool);
    fn wake_workers(&self);
    fn wake_watch(&self);

    /// Measures the memory and temporary files of its statement, and compares them with their limits.
    fn measure_holdings(&self, policy: &Policy, age: Age) -> Answer;
    /// The same for a parallel worker. Returns whether it must pause.
    fn measure_holdings_for(&self, leader: ProcessId, cpu: Nanos) -> bool;

    /// Asks to be told when the portal closes, and returns the rows that the planner expects of it.
    fn watch_cursor(&self, cursor: PortalId) -> f64;

    fn record(&self, event: &Event);
    /// Returns false if the table is busy and it may not wait.
    fn with_usage(&self, may_wait: bool, change: impl FnOnce(&mut Usage)) -> bool;
    /// A message was left out of the log, and somebody has to say so.
    fn note_left_out_of_log(&self);
    fn fail_if_told(&self, point: Fault);
    /// For tests: every statement is followed, and pauses often.
    fn forces_pauses(&self) -> bool;
}
