//! Turns on the CPUs, for long statements and those of low priority.
//!
//! A turn is a slice of CPU time. Its holder counts for the part of a CPU that it has been using, so
//! statements that mostly wait for a disk share one. No operation takes longer with more waiters.

mod fair_queue;
mod leftover;
mod list;

use crate::base::ids::ProcessId;
use crate::base::time::{MILLISECOND, Nanos};
use bytemuck::Zeroable;
use fair_queue::FairQueue;
use leftover::Leftover;
use list::{Link, Linked};

pub const SLICE: Nanos = 16 * MILLISECOND;
/// A statement that has used less goes before the older ones of its workload.
pub const YOUNG: Nanos = 100 * MILLISECOND;
/// The weight of a statement that would keep a CPU busy.
pub const WHOLE_CPU: u32 = 1024;
const MANY_BRIEF_TURNS: u32 = 8;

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
    /// Turns of low priority that were given up early, since the last that was not.
    brief_turns: u32,
    leftover: Leftover,
    queues: [FairQueue; 2],
}

/// The server at the moment of a call.
#[derive(Clone, Copy)]
pub struct Conditions {
    pub cpus: f64,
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

    /// How many CPUs the holders use between them.
    pub fn cpus_held(&self) -> f64 {
        f64::from(self.scheduler.load.iter().sum::<u32>()) / f64::from(WHOLE_CPU)
    }

    /// Whether a statement that never waits would have had to.
    pub fn is_crowded(&self) -> bool {
        self.cpus_held() > self.conditions.cpus + 1.0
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
        self.granted.retain(|&other| other != process);
        self.standing(process) == Standing::Holding
    }

    /// Gives up a turn or a place in the queue, if the process has either.
    pub fn leave(&mut self, process: ProcessId, ran: Ran) {
        self.charge(process as usize, ran);
        self.vacate(process as usize);
        self.grant();
    }

    /// For a holder that sleeps. It may run on when it wakes, until it next asks.
    pub fn take_back(&mut self, process: ProcessId) {
        if self.standing(process) == Standing::Holding {
            self.leave(process, Ran::default());
        }
    }

    /// With their weights.
    pub fn holders(&self) -> Vec<(ProcessId, u32)> {
        let seats = (0..).zip(&*self.seats).filter(|(_, seat)| seat.standing == Standing::Holding);
        seats.map(|(process, seat)| (process, seat.weight)).collect()
    }

    pub fn has_waiters(&self) -> bool {
        !self.scheduler.queues.iter().all(FairQueue::is_empty)
    }

    /// Gives out the turns that are free. Time alone can free those of low priority.
    pub fn grant(&mut self) {
        while let Some((class, at)) = self.next() {
            self.scheduler.queues[class as usize].take(self.seats, at, SLICE);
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
        let Conditions { cpus, has_short_statements, now } = self.conditions;
        let Scheduler { load: [low, normal, unqueued], brief_turns, leftover, queues } =
            &*self.scheduler;
        let fits = |load: u32, cpus: f64| {
            load == 0 || f64::from(load + weight / 2) <= cpus * f64::from(WHOLE_CPU)
        };
        // A spare turn keeps a CPU busy while one changes hands, but slows whatever else is running.
        // It is worth that for turns which change hands all the time, until they get in the way.
        let is_worth_it = *brief_turns >= MANY_BRIEF_TURNS
            && class == Class::Low
            && leftover.allowance(cpus) >= cpus;
        let is_one_workload = queues[0].active + queues[1].active <= 1;
        let has_spare = is_one_workload && (!has_short_statements || is_worth_it);
        let spare = if has_spare { 1.0 } else { 0.0 };
        match class {
            Class::Unqueued => true,
            Class::Normal => fits(low + normal, cpus + spare),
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
    }

    fn hold(&mut self, at: usize) {
        let seat = &mut self.seats[at];
        (seat.standing, seat.slice_left) = (Standing::Holding, SLICE);
        self.scheduler.load[seat.class as usize] += seat.weight;
    }

    fn vacate(&mut self, at: usize) {
        let Seat { standing, class, weight, workload, slice_left, .. } = self.seats[at];
        if standing == Standing::Absent {
            return;
        }
        (self.seats[at].standing, self.seats[at].slice_left) = (Standing::Absent, 0);
        if standing == Standing::Holding {
            self.scheduler.load[class as usize] -= weight;
            if class == Class::Low {
                let brief = &mut self.scheduler.brief_turns;
                *brief = if slice_left > SLICE / 2 { brief.saturating_add(1) } else { 0 };
            }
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
