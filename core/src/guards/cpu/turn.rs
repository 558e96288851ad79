//! One process's side: it measures itself, and takes turns or makes way as its role and the verdict say.

use super::board::{CpuBoard, CpuRole};
use super::constants::{LEAST_BUSY, LOW_LASTS, TELLING_STRETCH};
use super::crowds::Flow;
use super::judge::CpuVerdict;
use super::turns::{Ask, Class, Ran, WHOLE_CPU};
use crate::base::ids::{BudgetId, ProcessId};
use crate::base::time::{MILLISECOND, Nanos};
use crate::guards::{Pause, Pausing};
use crate::measure::model::Cost;
use std::sync::atomic::Ordering::Relaxed;

/// This process and the kernel's scheduler. `process` is always this one.
pub trait Kernel {
    fn now(&self) -> Nanos;
    fn cpu_clock(&self, process: ProcessId) -> Nanos;
    /// How long the process has been ready to run without a CPU, if the kernel says.
    fn time_waited_for_cpu(&self, process: ProcessId) -> Option<Nanos>;
    /// The time that the hypervisor has taken from the machine, and all its time, in any one unit.
    fn stolen_time(&self) -> Option<(u64, u64)> {
        None
    }
    /// Asks for a checkpoint as soon as possible.
    fn request_checkpoint(&self);
    /// While it is on, processes that wake up go before this one. Its share of the CPUs is the same.
    fn set_making_way(&self, is_on: bool);
}

#[derive(Clone, Copy, Default)]
struct OwnClocks {
    at: Nanos,
    cpu: Nanos,
    waited: Nanos,
}

/// A long statement at a checkpoint, or one of its parallel workers.
#[derive(Clone, Copy)]
pub(super) struct LongStatement {
    pub process: ProcessId,
    pub role: CpuRole,
    pub flow: Flow,
    pub is_young: bool,
    /// What it has used so far.
    pub used: Cost,
    /// The budget that gives it its priority.
    pub budget: Option<BudgetId>,
    pub now: Nanos,
}

#[derive(Clone, Default)]
pub(super) struct Turn {
    /// It has read its clocks for this statement.
    is_open: bool,
    is_seated: bool,
    was_paused: bool,
    /// The part of its time that it sleeps. That lasts from statement to statement.
    idleness: f64,
    last: OwnClocks,
}

impl Turn {
    /// Until a process has run a long statement, the pattern is all that tells how much it sleeps.
    pub fn expect(&mut self, cost: Cost) {
        if self.last.at == 0 {
            self.learn_idleness(cost.wall - cost.cpu, cost.cpu);
        }
    }

    /// Returns whether the statement waits for a turn.
    pub fn checkpoint(
        &mut self,
        board: &CpuBoard,
        kernel: &impl Kernel,
        statement: LongStatement,
        pausing: &mut Pausing,
    ) -> bool {
        let LongStatement { process, role, flow, used, budget, now, .. } = statement;
        let (runner, ran) =
            (&board.runners[process as usize], self.read(board, kernel, process, used, now));
        board.set_role(process, role, flow);
        runner.is_young.store(statement.is_young, Relaxed);
        let (class, makes_way) = self.treatment(board, role, flow, now);
        let weight = (((1.0 - self.idleness) * f64::from(WHOLE_CPU)) as u32).max(1);

        let class = class.filter(|_| !pausing.is_wanted());
        let mut waits = false;
        if let Some(class) = class.filter(|_| pausing.may_pause) {
            let ask = Ask { ticket: board.ticket(class, process), weight };
            self.is_seated = true;
            waits = !board.with_turns(now, |turns| turns.ask(process, ask, ran));
        } else if class.is_none() {
            self.give_up_seat(board, process, ran, now);
        }
        if waits {
            let reason = if budget.is_some() { "priority" } else { "cpu" }.into();
            pausing.ask_for(Pause { until: Nanos::MAX, reason, budget, includes_workers: false });
        }
        if pausing.is_needed() {
            // Its workers go by its role, and must not wait either.
            board.set_role(process, CpuRole::Free, flow);
            self.give_up_seat(board, process, Ran::default(), now);
            waits = false;
        }
        self.was_paused = pausing.is_wanted() && !pausing.is_needed();
        runner.weight.store(if self.was_paused && !waits { 0 } else { weight }, Relaxed);
        runner.waits_for_turn.store(waits, Relaxed);
        kernel.set_making_way(makes_way && !pausing.is_needed());
        waits
    }

    /// The class in which it must ask for a turn, if any, and whether it makes way.
    pub fn treatment(
        &self,
        board: &CpuBoard,
        role: CpuRole,
        flow: Flow,
        now: Nanos,
    ) -> (Option<Class>, bool) {
        let bulletin = board.bulletin;
        let has_short_statements = bulletin.has_short_statements.load(Relaxed);
        let verdict = board.verdict();
        let is_culprit = matches!(role, CpuRole::Guarded | CpuRole::Pooled)
            && verdict != CpuVerdict::Idle
            && 1.0 - self.idleness >= LEAST_BUSY
            && board.is_heavy(flow);
        let class = match role {
            CpuRole::Low => {
                bulletin.low_asked_at.store(now, Relaxed);
                Some(Class::Low)
            }
            CpuRole::Normal => Some(Class::Normal),
            CpuRole::Guarded if is_culprit && verdict == CpuVerdict::Holding => Some(Class::Normal),
            // The scheduler hears of the rest only so that it knows what is left for low priority.
            _ => (now - bulletin.low_asked_at.load(Relaxed) < LOW_LASTS).then_some(Class::Unqueued),
        };
        (
            class,
            has_short_statements && (is_culprit || matches!(role, CpuRole::Low | CpuRole::Normal)),
        )
    }

    /// Whether it takes turns or makes way, which must end once others wait for it.
    pub fn is_held_back(&self, board: &CpuBoard, role: CpuRole, flow: Flow, now: Nanos) -> bool {
        let (class, makes_way) = self.treatment(board, role, flow, now);
        makes_way || class.is_some_and(|it| it != Class::Unqueued)
    }

    /// At the end of a statement, or when it has no role any more.
    pub fn close(
        &mut self,
        board: &CpuBoard,
        kernel: &impl Kernel,
        process: ProcessId,
        now: Nanos,
    ) {
        if self.is_open {
            let ran = self.read(board, kernel, process, Cost::default(), now);
            self.give_up_seat(board, process, ran, now);
            board.set_role(process, CpuRole::None, board.runners[process as usize].flow());
            kernel.set_making_way(false);
            (self.is_open, self.was_paused) = (false, false);
        }
    }

    fn give_up_seat(&mut self, board: &CpuBoard, process: ProcessId, ran: Ran, now: Nanos) {
        if std::mem::take(&mut self.is_seated) {
            board.with_turns(now, |turns| turns.leave(process, ran));
        }
    }

    /// Reports the CPU used since the last reading. Returns what counts towards a turn.
    fn read(
        &mut self,
        board: &CpuBoard,
        kernel: &impl Kernel,
        process: ProcessId,
        used: Cost,
        now: Nanos,
    ) -> Ran {
        let total_waited = kernel.time_waited_for_cpu(process);
        let clocks = OwnClocks {
            at: now,
            cpu: kernel.cpu_clock(process),
            waited: total_waited.unwrap_or(0),
        };
        let last = std::mem::replace(&mut self.last, clocks);
        let (elapsed, cpu, waited) =
            (now - last.at, clocks.cpu - last.cpu, clocks.waited - last.waited);
        let reported = &board.runners[process as usize].cpu;
        if !std::mem::replace(&mut self.is_open, true) {
            // The reading also has earlier statements. Parsing and the protocol take under a millisecond.
            reported.fetch_add(cpu.min(used.cpu + MILLISECOND), Relaxed);
            if total_waited.is_some() {
                // Some of that wait may have been before the statement, so this errs towards busy.
                self.learn_idleness(used.wall - used.cpu - waited, used.cpu);
            }
            return Ran::default();
        }
        reported.fetch_add(cpu, Relaxed);
        if self.was_paused {
            return Ran::default();
        }
        // Without the kernel's word, all the time that it did not run is taken for a wait for a CPU.
        let waited = if total_waited.is_some() { waited } else { (elapsed - cpu).max(0) };
        self.learn_idleness(elapsed - cpu - waited, cpu);
        Ran { cpu, waited }
    }

    /// A brief stretch says little, and does not undo what a long one has shown.
    fn learn_idleness(&mut self, slept: Nanos, cpu: Nanos) {
        let (slept, whole) = (slept.max(0) as f64, (slept.max(0) + cpu).max(1) as f64);
        self.idleness +=
            (slept / whole - self.idleness) * (whole / TELLING_STRETCH as f64).min(1.0);
    }
}
