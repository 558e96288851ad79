//! One process's dealings with the scheduler of turns.

use super::scheduling::Scheduling;
use super::turns::{Ask, Class, Ran, Ticket, WHOLE_CPU};
use crate::base::ids::ProcessId;
use crate::base::time::{MICROSECOND, MILLISECOND, Nanos};
use crate::measure::model::Cost;

/// A process that has used less since it last asked is not worth the scheduler's lock.
const WORTH_ASKING: Nanos = MILLISECOND;
/// The longest that a short statement waits behind the holder of a turn.
const BETWEEN_MAKING_WAY: Nanos = 150 * MICROSECOND;

#[derive(Clone, Copy, Default)]
struct ClockReading {
    at: Nanos,
    cpu: Nanos,
    waited: Nanos,
}

/// This process and the kernel's scheduler.
pub trait Kernel {
    fn now(&self) -> Nanos;
    /// `process` is this one.
    fn cpu_clock(&self, process: ProcessId) -> Nanos;
    /// How long this process has been ready to run without a CPU, if the kernel says.
    fn time_waited_for_cpu(&self) -> Option<Nanos>;
    /// Asks for one checkpoint at this time. Zero takes that back.
    fn checkpoint_at(&self, time: Nanos);
    /// Offers the CPU to a process that has woken up, unless only this many holders are ready.
    fn make_way(&self, holders: usize);
    /// While it is on, this process takes no CPU from another by waking up.
    fn set_batch_scheduling(&self, is_on: bool);
}

#[derive(Clone)]
pub(super) struct Turn<K> {
    pub scheduling: Scheduling,
    pub kernel: K,
    /// What it last asked for, unless it has left since.
    ticket: Option<Ticket>,
    is_waiting: bool,
    is_making_way: bool,
    pub is_crowded: bool,
    /// How many held a turn when it last asked, in whole CPUs.
    holders: usize,
    /// The part of a CPU that it does not use even when it could. It lasts from statement to statement.
    idleness: f64,
    last: ClockReading,
    /// Time since the last reading that it slept to make way.
    made_way: Nanos,
    unreported: Ran,
}

impl<K: Kernel> Turn<K> {
    pub fn new(scheduling: Scheduling, kernel: K) -> Self {
        let (
            ticket,
            is_waiting,
            is_making_way,
            is_crowded,
            holders,
            idleness,
            last,
            made_way,
            unreported,
        ) = Default::default();
        Self {
            scheduling,
            kernel,
            ticket,
            is_waiting,
            is_making_way,
            is_crowded,
            holders,
            idleness,
            last,
            made_way,
            unreported,
        }
    }

    pub fn has_ticket(&self) -> bool {
        self.ticket.is_some()
    }

    pub fn is_waiting(&self) -> bool {
        self.is_waiting
    }

    /// Until it has had a turn, its pattern is all that tells how much it sleeps.
    pub fn expect(&mut self, cost: Cost) {
        if self.last.at == 0 {
            self.learn_idleness(cost.wall - cost.cpu, cost.cpu);
        }
    }

    /// Asks for a turn, or to keep one, for a statement that has used `so_far`. With no ticket, it
    /// needs none.
    pub fn may_run(&mut self, process: ProcessId, ticket: Option<Ticket>, so_far: Cost) -> bool {
        let Some(ticket) = ticket else {
            self.leave(process);
            return true;
        };
        let now = self.kernel.now();
        let (cpu, had) = (self.kernel.cpu_clock(process), self.ticket.replace(ticket));
        let runs_on = had.is_some() && !self.is_waiting;
        if runs_on && had == Some(ticket) && cpu - self.last.cpu < WORTH_ASKING {
            self.make_way();
            return true;
        }
        let waited = self.read(cpu, runs_on, had.is_some(), now);
        if let (None, Some(waited)) = (had, waited) {
            // Some of that wait may have been before the statement, so this errs towards busy.
            self.learn_idleness(so_far.wall - so_far.cpu - waited, so_far.cpu);
        }
        let ran = if runs_on { std::mem::take(&mut self.unreported) } else { Ran::default() };
        let ask = Ask { ticket, weight: self.weight() };
        let (holds, is_crowded, cpus_held) = self
            .scheduling
            .call(now, |it| (it.ask(process, ask, ran), it.is_crowded(), it.cpus_held()));
        (self.is_waiting, self.is_crowded, self.holders) = (!holds, is_crowded, cpus_held as usize);
        if holds {
            let makes_way = ticket.class != Class::Unqueued
                && ask.weight == WHOLE_CPU
                && self.scheduling.conditions(now).has_short_statements;
            self.set_making_way(makes_way);
            if !(runs_on && self.make_way()) && makes_way {
                self.kernel.checkpoint_at(now + BETWEEN_MAKING_WAY);
            }
        } else if self.is_making_way {
            self.kernel.checkpoint_at(0);
        }
        holds
    }

    pub fn leave(&mut self, process: ProcessId) {
        if self.ticket.take().is_some() {
            let now = self.kernel.now();
            self.read(self.kernel.cpu_clock(process), !self.is_waiting, true, now);
            let ran = std::mem::take(&mut self.unreported);
            self.scheduling.call(now, |turns| turns.leave(process, ran));
            self.set_making_way(false);
            (self.is_waiting, self.is_crowded) = (false, false);
        }
    }

    /// Lets any short statement that is ready have the CPU. Returns false if it is not doing that.
    pub fn make_way(&mut self) -> bool {
        if !self.is_making_way || self.is_waiting {
            return false;
        }
        let before = self.kernel.now();
        self.kernel.make_way(self.holders);
        let after = self.kernel.now();
        self.made_way += after - before;
        self.kernel.checkpoint_at(after + BETWEEN_MAKING_WAY);
        true
    }

    fn set_making_way(&mut self, is_making_way: bool) {
        if std::mem::replace(&mut self.is_making_way, is_making_way) != is_making_way {
            self.kernel.set_batch_scheduling(is_making_way);
            self.kernel.checkpoint_at(0);
        }
    }

    /// A little under its use, since statements that sleep at random do not fill each other's gaps.
    fn weight(&self) -> u32 {
        let busy = 1.0 - self.idleness;
        let weight = if busy >= 0.75 { 1.0 } else { busy * (0.6 + 0.4 * busy) };
        ((weight * f64::from(WHOLE_CPU)) as u32).max(1)
    }

    /// A brief stretch says little, and does not undo what a long one has shown.
    fn learn_idleness(&mut self, slept: Nanos, cpu: Nanos) {
        let (slept, whole) = (slept.max(0) as f64, (slept.max(0) + cpu).max(1) as f64);
        self.idleness += (slept / whole - self.idleness) * (whole / WORTH_ASKING as f64).min(1.0);
    }

    /// Returns how long it has waited for a CPU since the last reading, if the kernel says.
    fn read(&mut self, cpu: Nanos, ran: bool, counts: bool, now: Nanos) -> Option<Nanos> {
        let total_waited = self.kernel.time_waited_for_cpu();
        let reading = ClockReading { at: now, cpu, waited: total_waited.unwrap_or(0) };
        let (last, made_way) = (std::mem::replace(&mut self.last, reading), self.made_way);
        self.made_way = 0;
        let (elapsed, cpu) = (now - last.at, cpu - last.cpu);
        let by_kernel = total_waited.map(|total| total - last.waited);
        // Without the kernel's word, all the time that it did not run is taken for a wait.
        let waited = by_kernel.unwrap_or(if ran { elapsed - cpu } else { 0 }).max(0);
        if counts {
            self.unreported.cpu += cpu;
            self.unreported.waited += waited;
        }
        if ran {
            self.learn_idleness(elapsed - cpu - waited - made_way, cpu);
        }
        by_kernel
    }
}
