//! Turns on the CPUs, for statements that the guard holds back or that have a priority.
//!
//! A turn is a slice of CPU time. Its holder counts for the part of a CPU that it has been using, so
//! statements that mostly wait for a disk share one. No operation takes longer with more waiters.

mod fair_queue;
mod leftover;
mod list;

use super::constants::{OVERDUE, SLICE};
use crate::base::ids::ProcessId;
use crate::base::time::Nanos;
use bytemuck::Zeroable;
use fair_queue::FairQueue;
use leftover::Leftover;
use list::{Link, Linked, List};

/// The weight of a statement that would keep a CPU busy.
pub const WHOLE_CPU: u32 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Zeroable)]
#[repr(u8)]
pub enum Class {
    Low = 0,
    Normal,
    /// It never waits, but what it uses is not left for `Low`.
    Unqueued,
}

/// Where a statement queues.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ticket {
    pub class: Class,
    pub workload: u64,
    pub is_young: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ask {
    pub ticket: Ticket,
    pub weight: u32,
}

/// What a process did since it last spoke to the scheduler.
#[derive(Clone, Copy, Debug, Default, PartialEq, Zeroable)]
pub struct Ran {
    pub cpu: Nanos,
    /// Ready to run, but kept off the CPUs by the kernel.
    pub waited: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq, Zeroable)]
#[repr(u8)]
pub enum Standing {
    Absent = 0,
    Waiting,
    Holding,
}

/// A process's place in the scheduler.
#[derive(Clone, Copy, Zeroable)]
pub struct Seat {
    standing: Standing,
    class: Class,
    is_young: bool,
    weight: u32,
    workload: usize,
    workload_id: u64,
    slice_left: Nanos,
    /// When it last asked or was given its turn, and whether it has asked since it was.
    seen_at: Nanos,
    has_woken: bool,
    /// In its workload's queue, or among the holders.
    link: Link,
}

impl Linked for Seat {
    fn link(&mut self) -> &mut Link {
        &mut self.link
    }
}

#[derive(Zeroable)]
pub struct Scheduler {
    /// The weight of the holders in each class.
    load: [u32; 3],
    holders: List,
    holder_count: u32,
    waiter_count: u32,
    leftover: Leftover,
    queues: [FairQueue; 2],
}

/// The server at the moment of a call.
#[derive(Clone, Copy)]
pub struct Conditions {
    pub cpus: f64,
    /// While the guard is holding, it says how many CPUs normal priority may use.
    pub guards_turns: Option<u32>,
    pub has_short_statements: bool,
    pub now: Nanos,
}

/// The scheduler, for as long as its lock is held.
pub struct Turns<'a> {
    pub scheduler: &'a mut Scheduler,
    pub seats: &'a mut [Seat],
    pub conditions: Conditions,
    /// Those that have been given a turn, for the caller to wake.
    pub granted: &'a mut Vec<ProcessId>,
}

impl Turns<'_> {
    pub fn standing(&self, process: ProcessId) -> Standing {
        self.seats[process as usize].standing
    }

    pub fn holders(&self) -> u32 {
        self.scheduler.holder_count
    }

    pub fn waiters(&self) -> u32 {
        self.scheduler.waiter_count
    }

    /// In CPUs.
    pub fn low_allowance(&self) -> f64 {
        self.scheduler.leftover.allowance(self.conditions.cpus)
    }

    /// Asks for a turn, or to keep it. Returns whether the process may run.
    pub fn ask(&mut self, process: ProcessId, ask: Ask, ran: Ran) -> bool {
        let at = process as usize;
        self.charge(at, ran);
        let seat = self.seats[at];
        let is_the_same = (seat.class, seat.workload_id) == (ask.ticket.class, ask.ticket.workload);
        match seat.standing {
            Standing::Waiting if is_the_same => {}
            Standing::Holding if is_the_same && (ran.cpu == 0 || self.keep(at, ask.weight)) => {}
            _ => {
                self.vacate(at);
                self.sit(at, ask);
            }
        }
        self.grant();
        (self.seats[at].seen_at, self.seats[at].has_woken) =
            (self.conditions.now, self.standing(process) == Standing::Holding);
        self.granted.retain(|&other| other != process);
        self.standing(process) == Standing::Holding
    }

    /// Gives up a turn or a place in the queue, if the process has either.
    pub fn leave(&mut self, process: ProcessId, ran: Ran) {
        self.charge(process as usize, ran);
        self.vacate(process as usize);
        self.grant();
    }

    /// Takes the turns of holders that sleep or reach no checkpoint. They may run on until they next ask.
    pub fn take_back(&mut self, is_asleep: impl Fn(ProcessId) -> bool) {
        let mut next = self.scheduler.holders.first();
        while let Some(at) = next {
            next = List::after(self.seats, at);
            let Seat { weight, seen_at, has_woken, .. } = self.seats[at];
            // One that usually sleeps has a small weight for that already, and rare checkpoints.
            let is_busy = weight >= WHOLE_CPU / 4;
            let overdue = OVERDUE * Nanos::from(WHOLE_CPU / weight.max(WHOLE_CPU / 16));
            if self.conditions.now - seen_at > overdue
                || (is_busy && has_woken && is_asleep(at as ProcessId))
            {
                self.vacate(at);
            }
        }
        self.grant();
    }

    /// Gives out the turns that are free. Time alone can free those of low priority.
    pub fn grant(&mut self) {
        while let Some((class, at)) = self.next() {
            self.scheduler.queues[class as usize].take(self.seats, at, SLICE);
            self.scheduler.waiter_count -= 1;
            self.hold(at);
            self.granted.push(at as ProcessId);
        }
    }

    fn next(&self) -> Option<(Class, usize)> {
        let first = |class: Class| Some((class, self.scheduler.queues[class as usize].first()?));
        let (low, normal) = (first(Class::Low), first(Class::Normal));
        let next = if self.is_low_owed() { low.or(normal) } else { normal.or(low) };
        next.filter(|&(class, at)| self.has_room(class, self.seats[at].weight))
    }

    fn is_low_owed(&self) -> bool {
        self.scheduler.leftover.is_owed(self.conditions.now)
    }

    /// For a statement that is not counted in the load.
    fn has_room(&self, class: Class, weight: u32) -> bool {
        let Conditions { cpus, guards_turns, has_short_statements, now } = self.conditions;
        let Scheduler { load: [low, normal, unqueued], leftover, queues, .. } = &*self.scheduler;
        let fits = |load: u32, cpus: f64| {
            load == 0 || f64::from(load + weight / 2) <= cpus * f64::from(WHOLE_CPU)
        };
        // A spare turn keeps a CPU busy while one changes hands, but slows whatever else is running.
        let is_one_workload = queues[0].active + queues[1].active <= 1;
        let has_spare = is_one_workload && !has_short_statements;
        let spare = if has_spare { 1.0 } else { 0.0 };
        match class {
            Class::Unqueued => true,
            Class::Normal => fits(low + normal, guards_turns.map_or(cpus + spare, f64::from)),
            Class::Low if self.is_low_owed() && fits(*low, cpus / 2.0) => {
                fits(low + normal, cpus + spare)
            }
            Class::Low => {
                let room = if normal + unqueued == 0 { cpus + spare } else { cpus };
                leftover.is_allowed(now)
                    && queues[Class::Normal as usize].is_empty()
                    && fits(*low, leftover.allowance(cpus) + spare)
                    && fits(low + normal + unqueued, room)
            }
        }
    }

    /// Whether a holder goes on, at its new weight.
    fn keep(&mut self, at: usize, weight: u32) -> bool {
        let Seat { class, slice_left, workload, .. } = self.seats[at];
        let queue = self.scheduler.queues.get(class as usize);
        let is_ahead =
            queue.is_some_and(|it| it.has_one_behind(self.seats, workload, slice_left + SLICE / 2));
        self.scheduler.load[class as usize] -= self.seats[at].weight;
        let keeps = slice_left > 0 && !is_ahead && self.has_room(class, weight);
        self.seats[at].weight = weight;
        self.scheduler.load[class as usize] += weight;
        keeps
    }

    fn charge(&mut self, at: usize, ran: Ran) {
        let (seat, Conditions { cpus, now, .. }) = (&mut self.seats[at], self.conditions);
        if ran.cpu == 0 {
            return;
        }
        seat.slice_left -= ran.cpu;
        if seat.class == Class::Low {
            let [low, normal, _] = self.scheduler.load;
            let running = f64::from(low + normal) / f64::from(WHOLE_CPU);
            self.scheduler.leftover.charge(ran, cpus, running, now);
        }
    }

    fn sit(&mut self, at: usize, Ask { ticket, weight }: Ask) {
        let Ticket { class, workload: id, is_young } = ticket;
        let seat = &mut self.seats[at];
        (seat.class, seat.workload_id, seat.is_young, seat.weight) = (class, id, is_young, weight);
        let Some(queue) = self.scheduler.queues.get_mut(class as usize) else {
            return self.hold(at);
        };
        (seat.standing, seat.workload) = (Standing::Waiting, queue.join(id));
        // What it used after its turn was taken away.
        queue.charge(seat.workload, -std::mem::take(&mut seat.slice_left));
        queue.push(self.seats, at);
        self.scheduler.waiter_count += 1;
    }

    fn hold(&mut self, at: usize) {
        let seat = &mut self.seats[at];
        (seat.standing, seat.slice_left) = (Standing::Holding, SLICE);
        (seat.seen_at, seat.has_woken) = (self.conditions.now, false);
        self.scheduler.load[seat.class as usize] += seat.weight;
        self.scheduler.holders.push(self.seats, at);
        self.scheduler.holder_count += 1;
    }

    fn vacate(&mut self, at: usize) {
        let Seat { standing, class, weight, workload, slice_left, .. } = self.seats[at];
        if standing == Standing::Absent {
            return;
        }
        (self.seats[at].standing, self.seats[at].slice_left) = (Standing::Absent, 0);
        if standing == Standing::Holding {
            self.scheduler.load[class as usize] -= weight;
            self.scheduler.holders.remove(self.seats, at);
            self.scheduler.holder_count -= 1;
        } else {
            self.scheduler.waiter_count -= 1;
        }
        if let Some(queue) = self.scheduler.queues.get_mut(class as usize) {
            match standing {
                Standing::Holding => queue.charge(workload, -slice_left),
                _ => queue.remove(self.seats, at),
            }
            queue.leave(workload);
        }
    }
}
