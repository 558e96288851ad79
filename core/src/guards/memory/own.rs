//! A process measures its statement's memory and temporary files, and learns whether it may go on.

use super::choice::MATERIAL;
use super::holding::ProcessUse;
use super::look::{Finding, Limit, LimitCheck};
use super::process_memory::ProcessMemory;
use super::statements::{self, Listing};
use super::{Resource, System, Verdict};
use crate::base::ids::ProcessId;
use crate::base::size::{Bytes, KILOBYTE, MEGABYTE};
use crate::base::time::{MILLISECOND, Nanos};
use crate::measure::process::Process;
use crate::policy::config::Mode;
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// How often a paused statement looks again.
pub const BETWEEN_LOOKS: Nanos = 5 * MILLISECOND;
/// How often a large statement checks the limits without growing, since others may use up the room.
const BETWEEN_CHECKS_AT_REST: Nanos = 200 * MILLISECOND;
/// Files are dated by a clock that can be this much behind.
const FILE_CLOCK_LAG: Nanos = 20 * MILLISECOND;
/// More than a process can fill in a nanosecond of CPU.
const FASTEST_GROWTH: Bytes = 4;
/// How much a process grows between two looks at the limits.
const ALLOWANCE: RangeInclusive<Bytes> = 64 * KILOBYTE..=64 * MEGABYTE;
/// About what the allocator keeps for reuse when nothing pins its heap.
const KEPT_FOR_REUSE: Bytes = 64 * MEGABYTE;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer {
    Run,
    /// Pause for a moment, and then ask again.
    Pause(Limit),
    Warn(Verdict),
    Stop(Verdict),
}

/// How far a statement has come.
#[derive(Clone, Copy)]
pub struct Age {
    pub cpu: Nanos,
    /// Whether it had an earlier checkpoint, which may have been in its planning.
    pub was_measured: bool,
}

pub struct OwnUse {
    process: ProcessId,
    /// The last readings, which may be from before the statement.
    memory: ProcessMemory,
    temp_written: Bytes,
    statement: Statement,
    /// The private memory before the client's message, if that took much outside checkpoints.
    pub before_message: Option<Bytes>,
}

#[derive(Default)]
struct Statement {
    since: Nanos,
    private_before: Bytes,
    /// For each resource.
    growth: [Growth; 2],
    /// Free memory that is worth giving back to the system, if memory is limited.
    return_from: Option<Bytes>,
    checked_at: Nanos,
    /// The policy under which it last checked.
    policy_version: u64,
    has_warned: bool,
    was_stopped: bool,
}

/// It looks at the limits again once it is `allowance` above its lowest size since the last look.
#[derive(Clone, Copy, Default)]
struct Growth {
    lowest: Bytes,
    allowance: Bytes,
}

/// How much freed memory is worth giving back to the system under this limit.
pub(super) fn worth_returning(limit: Limit) -> Bytes {
    limit.size.map_or(KEPT_FOR_REUSE, |size| (size / 16).clamp(MEGABYTE, KEPT_FOR_REUSE))
}

impl OwnUse {
    /// `memory` is what the process has outside any statement.
    pub fn new(process: ProcessId, memory: ProcessMemory) -> Self {
        Self {
            process,
            memory,
            temp_written: 0,
            statement: Statement::default(),
            before_message: None,
        }
    }

    fn holding<'a>(&self, check: &LimitCheck<'a, impl System>) -> &'a ProcessUse {
        &check.shared.processes[self.process as usize].holding
    }

    pub fn last_private(&self) -> Bytes {
        self.memory.private
    }

    /// For when it has grown outside any statement that has had a checkpoint.
    pub fn measure_between_statements(&mut self, system: &impl System) {
        self.memory.private = system.own_memory().unwrap_or_default().private;
    }

    /// At a checkpoint of this process's own statement.
    pub fn answer(&mut self, check: &LimitCheck<impl System>, age: Age) -> Answer {
        let me = &check.shared.processes[self.process as usize];
        let (holding, since) = (&me.holding, me.since.load(Relaxed));
        self.measure(check, self.process, since, age);
        let is_stopped = || holding.stopped_at(since).is_some();
        // The limit may have been lifted meanwhile.
        let in_force = |mode| {
            let verdict = holding.verdict();
            let mut limits = Limit::all_of(me, verdict.resource, check.policy);
            limits.any(|it| (it.budget(), it.mode) == (verdict.budget, mode)).then_some(verdict)
        };
        if is_stopped() && (in_force(Mode::Enforce).is_none() || self.has_freed_most(check)) {
            self.statement.was_stopped = false;
            holding.withdraw_stop();
        }
        let short = if is_stopped() { None } else { self.check_if_due(check, me) };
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
        check: &LimitCheck<impl System>,
        leader: ProcessId,
        cpu: Nanos,
    ) -> Option<Limit> {
        let of_leader = &check.shared.processes[leader as usize];
        let since = of_leader.since.load(Relaxed);
        if since == 0 || of_leader.holding.statement.load(Acquire) != since {
            return None;
        }
        self.measure(check, leader, since, Age { cpu, was_measured: self.statement.since != 0 });
        self.check_if_due(check, of_leader)
    }

    fn measure(
        &mut self,
        check: &LimitCheck<impl System>,
        leader: ProcessId,
        since: Nanos,
        age: Age,
    ) {
        let (holding, system) = (self.holding(check), check.system);
        let (memory, temp_written) =
            (system.own_memory().unwrap_or_default(), system.own_temp_written());
        if since != self.statement.since || since != holding.statement.load(Relaxed) {
            // The last reading may be old, and the first checkpoint late.
            let at_least = memory.private - age.cpu.saturating_mul(FASTEST_GROWTH);
            let earlier = match age.was_measured {
                true => self.statement.private_before,
                false => self.memory.private.max(at_least),
            };
            let private_before =
                earlier.min(self.before_message.unwrap_or(earlier)).min(memory.private);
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
        holding.for_message.store(0, Relaxed);
        holding.promised.store(0, Relaxed);
        if memory.mapped != self.memory.mapped {
            let began = system.date_of(since - FILE_CLOCK_LAG);
            holding.segments.store(system.own_segments(began), Relaxed);
        }
        if let written @ 1.. = temp_written - self.temp_written {
            check.shared.processes[leader as usize].holding.temp.fetch_add(written, Relaxed);
        }
        holding.statement.store(since, Release);
        (self.memory, self.temp_written) = (memory, temp_written);
    }

    fn check_if_due(
        &mut self,
        check: &LimitCheck<impl System>,
        of_leader: &Process,
    ) -> Option<Limit> {
        let memory = self.memory.private + self.holding(check).segments.load(Relaxed);
        let limits = Limit::all_of(of_leader, Resource::Memory, check.policy);
        self.statement.return_from = limits.map(worth_returning).min();

        let (now, version) = (check.system.now(), of_leader.policy_version.load(Relaxed));
        let has_new_policy =
            std::mem::replace(&mut self.statement.policy_version, version) != version;
        let has_rested = now - self.statement.checked_at >= BETWEEN_CHECKS_AT_REST;
        if has_rested {
            self.statement.checked_at = now;
        }
        let held = [memory - self.statement.private_before, of_leader.holding.temp.load(Relaxed)];
        for (resource, size) in Resource::ALL.into_iter().zip([memory, self.temp_written]) {
            let held = held[resource as usize];
            let is_due = (has_new_policy && held > 0) || (has_rested && held >= MATERIAL);
            let growth = &mut self.statement.growth[resource as usize];
            growth.lowest = growth.lowest.min(size);
            if is_due || size - growth.lowest > growth.allowance {
                let allowance = match check.limits_of(of_leader, resource) {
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
    fn has_freed_most(&mut self, check: &LimitCheck<impl System>) -> bool {
        if !self.statement.was_stopped {
            return false;
        }
        let (holding, system) = (self.holding(check), check.system);
        system.return_free_memory();
        self.measure(check, self.process, self.statement.since, Age { cpu: 0, was_measured: true });
        let all = statements::all(check.shared.processes, system);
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

    /// Whether the statement that was last measured wrote to temporary files.
    pub fn has_written_files(&self, holding: &ProcessUse) -> bool {
        self.statement.since != 0 && holding.temp.load(Relaxed) > 0
    }

    /// Whether [`Self::release`] must follow once the statement's memory is freed.
    pub fn needs_release(&self) -> bool {
        self.statement.was_stopped
            || self.memory.private - self.statement.private_before >= MEGABYTE
    }

    /// Gives what the statement has freed back to the system, and lets those go on that waited for it.
    /// Returns whether much is left, as it is until a portal closes.
    pub fn release(&mut self, holding: &ProcessUse, system: &impl System) -> bool {
        let Statement { private_before, return_from, was_stopped, .. } = self.statement;
        let is_much = |memory: ProcessMemory| {
            return_from.is_some_and(|it| memory.private - private_before >= it)
        };
        self.memory = system.own_memory().unwrap_or_default();
        if was_stopped || is_much(self.memory) {
            system.return_free_memory();
            self.memory = system.own_memory().unwrap_or_default();
        }
        (self.statement.was_stopped, self.before_message) = (false, None);
        holding.statement.store(0, Release);
        is_much(self.memory)
    }
}
