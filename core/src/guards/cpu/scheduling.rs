//! The scheduler's place in shared memory, and what the watch does for it.

use super::turns::{Class, Conditions, Scheduler, Seat, Ticket, Turns, WHOLE_CPU};
use crate::base::host::Host;
use crate::base::ids::ProcessId;
use crate::base::memory::{Locked, SharedMemory};
use crate::base::time::{MILLISECOND, Nanos};
use crate::guards::Tick;
use crate::measure::activity::State;
use bytemuck::Zeroable;
use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};

/// Long statements make way for this long after a short one.
const SHORT_STATEMENTS_LAST: Nanos = 250 * MILLISECOND;
/// A holder whose CPU clock has not moved for this long is asleep, though not in a wait of Postgres's.
const BETWEEN_CPU_READINGS: Nanos = 100 * MILLISECOND;

#[derive(Zeroable)]
struct SeenByWatch {
    cpus: AtomicU64,
    short_statement_at: AtomicI64,
}

#[derive(Clone)]
pub(super) struct Scheduling {
    scheduler: Locked<Scheduler, Seat>,
    seen: &'static SeenByWatch,
    /// Where each leader's workers queue: the workload, and in the lowest bits the rest of the ticket.
    tickets: &'static [AtomicU64],
    host: &'static dyn Host,
    granted: Vec<ProcessId>,
    /// In the watch: each holder's CPU clock, and when that was read.
    cpu_readings: HashMap<ProcessId, (Nanos, Nanos)>,
}

impl Scheduling {
    pub fn new(memory: &mut impl SharedMemory, host: &'static dyn Host) -> Self {
        let (scheduler, seen, tickets) =
            (memory.locked(memory.processes()), memory.one(), memory.for_each_process());
        Self { scheduler, seen, tickets, host, granted: Vec::new(), cpu_readings: HashMap::new() }
    }

    pub fn conditions(&self, now: Nanos) -> Conditions {
        let has_short_statements =
            now - self.seen.short_statement_at.load(Relaxed) < SHORT_STATEMENTS_LAST;
        Conditions { cpus: f64::from_bits(self.seen.cpus.load(Relaxed)), has_short_statements, now }
    }

    /// Calls the scheduler, and then wakes those that it has given a turn.
    pub fn call<R>(&mut self, now: Nanos, call: impl FnOnce(&mut Turns) -> R) -> R {
        let (conditions, granted) = (self.conditions(now), &mut self.granted);
        let answer = self.scheduler.with_rows(|scheduler, seats| {
            call(&mut Turns { scheduler, seats, conditions, granted })
        });
        self.granted.drain(..).for_each(|process| self.host.wake(process));
        answer
    }

    pub fn share_ticket(&self, leader: ProcessId, ticket: Option<Ticket>) {
        let pack =
            |it: Ticket| it.workload << 3 | u64::from(it.is_young) << 2 | (it.class as u64 + 1);
        self.tickets[leader as usize].store(ticket.map_or(0, pack), Relaxed);
    }

    pub fn ticket_of(&self, leader: ProcessId) -> Option<Ticket> {
        let packed = self.tickets[leader as usize].load(Relaxed);
        let class = [None, Some(Class::Low), Some(Class::Normal), Some(Class::Unqueued)]
            [packed as usize % 4]?;
        Some(Ticket { class, workload: packed >> 3, is_young: packed & 4 != 0 })
    }

    /// Gives out the turns that time has freed, and takes turns back from holders that sleep.
    pub fn on_tick(&mut self, tick: &mut Tick) {
        let (processes, now) = (tick.shared.processes, tick.now);
        let latest = processes.iter().map(|it| it.short_statement_at.load(Relaxed)).max();
        self.seen.short_statement_at.store(latest.unwrap_or(0), Relaxed);
        self.seen.cpus.store(tick.policy.settings.cpus.to_bits(), Relaxed);
        let (mut holders, has_waiters) = self.call(now, |turns| {
            turns.grant();
            (turns.holders(), turns.has_waiters())
        });
        if has_waiters || !holders.is_empty() {
            tick.look_closely();
        }
        holders.retain(|&(id, weight)| {
            let is_waking = processes[id as usize].activity.state() == State::Paused;
            let mut sleeps = weight >= WHOLE_CPU / 4 && !is_waking && self.host.is_waiting(id);
            let (cpu, read_at) = self.cpu_readings.entry(id).or_default();
            if now - *read_at >= BETWEEN_CPU_READINGS {
                sleeps |= std::mem::replace(cpu, self.host.cpu_of(id)) == *cpu;
                *read_at = now;
            }
            sleeps
        });
        if !holders.is_empty() {
            self.call(now, |turns| holders.iter().for_each(|&(id, _)| turns.take_back(id)));
        }
    }
}
