//! One process's dealings with the scheduler of turns.

use super::Backend;
use crate::model::Cost;
use crate::shared::{Host, ProcessId, Shared};
use crate::time::{MICROSECOND, MILLISECOND, Nanos};
use crate::turns::{Ask, Class, Ran, Ticket, Turns, WHOLE_CPU};

/// A process that has used less since it last asked is not worth the scheduler's lock.
const WORTH_ASKING: Nanos = MILLISECOND;
/// The longest that a short statement waits behind the holder of a turn.
const BETWEEN_MAKING_WAY: Nanos = 150 * MICROSECOND;

#[derive(Clone, Copy, Default)]
struct Reading {
    at: Nanos,
    cpu: Nanos,
    waited: Nanos,
}

#[derive(Default)]
pub(super) struct Turn {
    /// What it last asked for, unless it has left since.
    ticket: Option<Ticket>,
    is_waiting: bool,
    is_making_way: bool,
    pub is_crowded: bool,
    /// How many held a turn when it last asked, in whole CPUs.
    holders: usize,
    /// The part of a CPU that it does not use even when it could. It lasts from statement to statement.
    idleness: f64,
    last: Reading,
    /// Time since the last reading that it slept to make way.
    made_way: Nanos,
    unreported: Ran,
    granted: Vec<ProcessId>,
}

impl Turn {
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
    pub fn may_run<B: Backend>(
        &mut self,
        backend: &B,
        shared: &Shared,
        process: ProcessId,
        ticket: Option<Ticket>,
        so_far: Cost,
        now: Nanos,
    ) -> bool {
        let Some(ticket) = ticket else {
            self.leave(backend, shared, process);
            return true;
        };
        let (cpu, had) = (backend.cpu_clock(), self.ticket.replace(ticket));
        let runs_on = had.is_some() && !self.is_waiting;
        if runs_on && had == Some(ticket) && cpu - self.last.cpu < WORTH_ASKING {
            self.make_way(backend);
            return true;
        }
        let waited = self.read(backend, cpu, runs_on, had.is_some(), now);
        if let (None, Some(waited)) = (had, waited) {
            // Some of that wait may have been before the statement, so this errs towards busy.
            self.learn_idleness(so_far.wall - so_far.cpu - waited, so_far.cpu);
        }
        let ran = if runs_on { std::mem::take(&mut self.unreported) } else { Ran::default() };
        let ask = Ask { ticket, weight: self.weight() };
        let (holds, is_crowded, cpus_held) = self.call(backend, shared, now, |it| {
            (it.ask(process, ask, ran), it.is_crowded(), it.cpus_held())
        });
        (self.is_waiting, self.is_crowded, self.holders) = (!holds, is_crowded, cpus_held as usize);
        shared.fixed.watch.needs_a_close_look(backend);
        if holds {
            let makes_way = ticket.class != Class::Unqueued
                && ask.weight == WHOLE_CPU
                && shared.fixed.watch.conditions(now).has_short_statements;
            self.set_making_way(backend, makes_way);
            if !(runs_on && self.make_way(backend)) && makes_way {
                backend.checkpoint_at(now + BETWEEN_MAKING_WAY);
            }
        } else if self.is_making_way {
            backend.checkpoint_at(0);
        }
        holds
    }

    pub fn leave<B: Backend>(&mut self, backend: &B, shared: &Shared, process: ProcessId) {
        if self.ticket.take().is_some() {
            let now = backend.now();
            self.read(backend, backend.cpu_clock(), !self.is_waiting, true, now);
            let ran = std::mem::take(&mut self.unreported);
            self.call(backend, shared, now, |turns| turns.leave(process, ran));
            self.set_making_way(backend, false);
            (self.is_waiting, self.is_crowded) = (false, false);
        }
    }

    /// Lets any short statement that is ready have the CPU. Returns false if it is not doing that.
    pub fn make_way<B: Backend>(&mut self, backend: &B) -> bool {
        if !self.is_making_way || self.is_waiting {
            return false;
        }
        let before = backend.now();
        backend.make_way(self.holders);
        let after = backend.now();
        self.made_way += after - before;
        backend.checkpoint_at(after + BETWEEN_MAKING_WAY);
        true
    }

    fn set_making_way<B: Backend>(&mut self, backend: &B, is_making_way: bool) {
        if std::mem::replace(&mut self.is_making_way, is_making_way) != is_making_way {
            backend.set_unhurried(is_making_way);
            backend.checkpoint_at(0);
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
    fn read<B: Backend>(
        &mut self,
        backend: &B,
        cpu: Nanos,
        ran: bool,
        counts: bool,
        now: Nanos,
    ) -> Option<Nanos> {
        let total_waited = backend.time_waited_for_cpu();
        let reading = Reading { at: now, cpu, waited: total_waited.unwrap_or(0) };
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

    fn call<B: Backend, R>(
        &mut self,
        backend: &B,
        shared: &Shared,
        now: Nanos,
        call: impl FnOnce(&mut Turns) -> R,
    ) -> R {
        shared.with_turns(backend.host(), &mut self.granted, now, call)
    }
}

impl Shared<'_> {
    /// Calls the scheduler, and then wakes those that it has given a turn.
    pub fn with_turns<R>(
        &self,
        host: &impl Host,
        granted: &mut Vec<ProcessId>,
        now: Nanos,
        call: impl FnOnce(&mut Turns) -> R,
    ) -> R {
        let conditions = self.fixed.watch.conditions(now);
        let answer = host.with_scheduler(|scheduler, seats| {
            call(&mut Turns { scheduler, seats, conditions, granted })
        });
        granted.drain(..).for_each(|process| host.wake(process));
        answer
    }
}
