//! A process measures what it holds for a statement, and answers for it.

use super::look::{Finding, Limit, Look};
use super::process_memory::ProcessMemory;
use super::statements::{self, FILE_CLOCK_LAG, Listing};
use super::{Resource, System, Verdict};
use crate::config::Mode;
use crate::shared::ProcessId;
use crate::shared::holding::Holding;
use crate::shared::process::Process;
use crate::size::{Bytes, KILOBYTE, MEGABYTE};
use crate::time::{MILLISECOND, Nanos};
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// How often a paused statement looks again.
pub const BETWEEN_LOOKS: Nanos = 5 * MILLISECOND;
/// More than a process can fill in a nanosecond of CPU.
const FASTEST_GROWTH: Bytes = 4;
/// How much a process grows between two looks at the limits.
const ALLOWANCE: RangeInclusive<Bytes> = 64 * KILOBYTE..=64 * MEGABYTE;
/// About what the allocator keeps for reuse when nothing pins its heap.
const KEPT_FOR_REUSE: Bytes = 64 * MEGABYTE;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer {
    Run,
    /// For a moment, and then ask again.
    Pause(Limit),
    Warn(Verdict),
    Stop(Verdict),
}

/// How far a statement has come.
#[derive(Clone, Copy)]
pub struct Age {
    pub cpu: Nanos,
    /// At an earlier checkpoint, be it in its planning.
    pub was_measured: bool,
}

pub struct Own {
    process: ProcessId,
    /// The last readings, which may be from before the statement.
    memory: ProcessMemory,
    temp_written: Bytes,
    statement: Statement,
}

#[derive(Default)]
struct Statement {
    since: Nanos,
    private_before: Bytes,
    /// For each resource.
    growth: [Growth; 2],
    /// Free memory that is worth giving back to the system, if memory is limited.
    return_from: Option<Bytes>,
    has_warned: bool,
    was_stopped: bool,
}

/// It looks at the limits again once it is `allowance` above its lowest size since the last look.
#[derive(Clone, Copy, Default)]
struct Growth {
    lowest: Bytes,
    allowance: Bytes,
}

impl Own {
    /// `memory` is what it has for no statement.
    pub fn new(process: ProcessId, memory: ProcessMemory) -> Self {
        Self { process, memory, temp_written: 0, statement: Statement::default() }
    }

    fn holding<'a>(&self, look: &Look<'a, impl System>) -> &'a Holding {
        &look.shared.processes[self.process as usize].holding
    }

    /// For when it has grown outside any statement that has had a checkpoint.
    pub fn measure_between_statements(&mut self, system: &impl System) {
        self.memory.private = system.own_memory().unwrap_or_default().private;
    }

    /// At a checkpoint of this process's own statement.
    pub fn answer(&mut self, look: &Look<impl System>, age: Age) -> Answer {
        let me = &look.shared.processes[self.process as usize];
        let (holding, since) = (&me.holding, me.since.load(Relaxed));
        self.measure(look, self.process, since, age);
        let is_stopped = || holding.stopped_at(since).is_some();
        // The limit may have been lifted meanwhile.
        let in_force = |mode| {
            let verdict = holding.verdict();
            let mut limits = Limit::all_of(me, verdict.resource, look.policy);
            limits.any(|it| (it.budget(), it.mode) == (verdict.budget, mode)).then_some(verdict)
        };
        if is_stopped() && (in_force(Mode::Enforce).is_none() || self.has_let_go(look)) {
            self.statement.was_stopped = false;
            holding.withdraw_stop();
        }
        let short = if is_stopped() { None } else { self.look_if_grown(look, me) };
        if is_stopped() {
            let verdict = in_force(Mode::Enforce);
            self.statement.was_stopped |= verdict.is_some();
            verdict.map_or(Answer::Run, Answer::Stop)
        } else if holding.is_warned(since)
            && !std::mem::replace(&mut self.statement.has_warned, true)
        {
            in_force(Mode::Warn).map_or(Answer::Run, Answer::Warn)
        } else {
            short.map_or(Answer::Run, Answer::Pause)
        }
    }

    /// At a checkpoint of a parallel worker. Returns the limit for which it must pause a moment.
    pub fn answer_as_worker(
        &mut self,
        look: &Look<impl System>,
        leader: ProcessId,
        cpu: Nanos,
    ) -> Option<Limit> {
        let of_leader = &look.shared.processes[leader as usize];
        let since = of_leader.since.load(Relaxed);
        if since == 0 || of_leader.holding.statement.load(Acquire) != since {
            return None;
        }
        self.measure(look, leader, since, Age { cpu, was_measured: self.statement.since != 0 });
        self.look_if_grown(look, of_leader)
    }

    fn measure(&mut self, look: &Look<impl System>, leader: ProcessId, since: Nanos, age: Age) {
        let (holding, system) = (self.holding(look), look.system);
        let (memory, temp_written) =
            (system.own_memory().unwrap_or_default(), system.own_temp_written());
        if since != self.statement.since || since != holding.statement.load(Relaxed) {
            // The last reading may be old, and the first checkpoint late.
            let at_least = memory.private - age.cpu.saturating_mul(FASTEST_GROWTH);
            let earlier = match age.was_measured {
                true => self.statement.private_before,
                false => self.memory.private.max(at_least),
            };
            let private_before = earlier.min(memory.private);
            let has_warned = age.was_measured && self.statement.has_warned;
            let growth =
                [private_before, self.temp_written].map(|lowest| Growth { lowest, allowance: 0 });
            self.statement =
                Statement { since, private_before, growth, has_warned, ..Statement::default() };
            holding.statement.store(0, Relaxed);
            holding.leader.store(leader, Relaxed);
            holding.private_before.store(private_before, Relaxed);
            if has_warned {
                holding.stay_warned(since);
            }
            holding.segments.store(0, Relaxed);
            holding.temp.store(0, Relaxed);
        }
        holding.private.store(memory.private, Relaxed);
        if memory.mapped != self.memory.mapped {
            let began = system.date_of(since - FILE_CLOCK_LAG);
            holding.segments.store(system.own_segments(began), Relaxed);
        }
        if let written @ 1.. = temp_written - self.temp_written {
            look.shared.processes[leader as usize].holding.temp.fetch_add(written, Relaxed);
        }
        holding.statement.store(since, Release);
        (self.memory, self.temp_written) = (memory, temp_written);
    }

    fn look_if_grown(&mut self, look: &Look<impl System>, of_leader: &Process) -> Option<Limit> {
        let memory = self.memory.private + self.holding(look).segments.load(Relaxed);
        let limits = Limit::all_of(of_leader, Resource::Memory, look.policy);
        let return_from = |limit: Limit| limit.size.map_or(KEPT_FOR_REUSE, |size| size / 16);
        self.statement.return_from =
            limits.map(return_from).min().map(|it| it.clamp(MEGABYTE, KEPT_FOR_REUSE));

        for (resource, size) in Resource::ALL.into_iter().zip([memory, self.temp_written]) {
            let growth = &mut self.statement.growth[resource as usize];
            growth.lowest = growth.lowest.min(size);
            if size - growth.lowest > growth.allowance {
                let allowance = match look.at_limits_of(of_leader, resource) {
                    Finding::Short(limit) => return Some(limit),
                    // It has no limit, but may be given one.
                    Finding::Enough(Bytes::MAX) => 0,
                    Finding::Enough(more) => more.clamp(*ALLOWANCE.start(), *ALLOWANCE.end()),
                };
                *growth = Growth { lowest: size, allowance };
            }
        }
        None
    }

    /// A function has caught the stop. The statement may go on if it has given up most of what it held.
    fn has_let_go(&mut self, look: &Look<impl System>) -> bool {
        if !self.statement.was_stopped {
            return false;
        }
        let (holding, system) = (self.holding(look), look.system);
        system.return_free_memory();
        self.measure(look, self.process, self.statement.since, Age { cpu: 0, was_measured: true });
        let all = statements::all(look.shared.processes, system);
        let Verdict { resource, held, .. } = holding.verdict();
        all.iter().find(|it| it.leader == self.process).is_none_or(|me| {
            let left = match resource {
                Resource::Memory => me.memory(),
                Resource::Temp => {
                    let left = me.temp(&Listing::take(system), system);
                    holding.temp.store(left, Relaxed);
                    left
                }
            };
            left <= held / 2
        })
    }

    /// Whether [`Self::release`] must follow once the statement's memory is freed.
    pub fn needs_release(&self) -> bool {
        self.statement.was_stopped
            || self.memory.private - self.statement.private_before >= MEGABYTE
    }

    /// Gives what the statement has freed back to the system, and lets those go on that waited for it.
    /// Returns whether much is left, as it is until a portal closes.
    pub fn release(&mut self, holding: &Holding, system: &impl System) -> bool {
        let Statement { private_before, return_from, was_stopped, .. } = self.statement;
        let is_much = |memory: ProcessMemory| {
            return_from.is_some_and(|it| memory.private - private_before >= it)
        };
        self.memory = system.own_memory().unwrap_or_default();
        if was_stopped || is_much(self.memory) {
            system.return_free_memory();
            self.memory = system.own_memory().unwrap_or_default();
        }
        self.statement.was_stopped = false;
        holding.statement.store(0, Release);
        is_much(self.memory)
    }
}
