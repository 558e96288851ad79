//! The guard's part in the watch: it measures who wants and who gets the CPUs, and publishes a verdict.

use super::board::{CpuBoard, CpuFindings, CpuRole};
use super::constants::{
    JUDGING_PERIOD, LEAST_BUSY, LEAST_USED_PART, PERIOD_PER_CLOCK, SHORT_STATEMENTS_LAST,
};
use super::crowds::{Crowds, Demands, Flow};
use super::judge::{CpuJudge, CpuPeriod, CpuVerdict};
use super::turn::Kernel;
use super::turns::WHOLE_CPU;
use crate::base::ids::ProcessId;
use crate::base::time::Nanos;
use crate::guards::Tick;
use crate::policy::GuardName;
use crate::policy::config::Mode;
use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

/// A flow that wants less of a CPU is forgotten.
const NEGLIGIBLE: f64 = 0.01;

/// Sums over the looks of one period.
#[derive(Clone, Default)]
struct DemandSamples {
    count: u32,
    with_waiters: u32,
    demands: Demands,
    /// The part of `demands` that is never paused.
    pooled: Demands,
    free: f64,
}

/// A process's CPU clock, and the part of it that its long statements have reported.
#[derive(Clone, Copy)]
struct CpuReading {
    all: Nanos,
    long: Nanos,
}

#[derive(Clone, Default)]
pub(super) struct Survey {
    looks: DemandSamples,
    judged_at: Nanos,
    due: Nanos,
    /// Smoothed over the last few periods.
    demands: Demands,
    crowds: Crowds,
    judge: CpuJudge,
    /// What each process had reported at the last judgement, and the CPUs that each flow has used since.
    reported: Vec<Nanos>,
    used: HashMap<Flow, f64>,
    /// Empty unless the CPUs may be saturated.
    readings: HashMap<ProcessId, CpuReading>,
    was_saturated: bool,
    stolen_time: Option<(u64, u64)>,
}

impl Survey {
    pub fn on_tick(&mut self, board: &CpuBoard, kernel: &impl Kernel, tick: &mut Tick) {
        board.bulletin.cpus.store(tick.policy.settings.cpus.to_bits(), Relaxed);
        let (has_waiters, has_holders) = board.with_turns(tick.now, |turns| {
            turns.take_back(|holder| board.host.is_waiting(holder));
            (turns.waiters() > 0, turns.holders() > 0)
        });
        let is_on = tick.policy.settings.protect.mode(GuardName::Cpu) != Mode::Off;
        let is_saturated =
            is_on && (board.may_be_saturated() || board.verdict() != CpuVerdict::Idle);
        if is_saturated || has_waiters || has_holders {
            tick.look_closely();
        }
        let was_saturated = std::mem::replace(&mut self.was_saturated, is_saturated);
        if is_saturated && !was_saturated {
            // The first readings, against which the period is measured.
            self.measure(board, tick, true);
        }
        if is_saturated {
            self.look(board, has_waiters);
        }
        if tick.now >= self.due || (!is_on && was_saturated) {
            let mut period = self.measure(board, tick, is_saturated);
            let stolen_time = is_saturated.then(|| kernel.stolen_time()).flatten();
            if let Some((old, new)) =
                std::mem::replace(&mut self.stolen_time, stolen_time).zip(stolen_time)
            {
                period.stolen =
                    new.0.saturating_sub(old.0) as f64 / new.1.saturating_sub(old.1).max(1) as f64;
            }
            self.conclude(board, tick, period);
        }
    }

    fn look(&mut self, board: &CpuBoard, has_waiters: bool) {
        let looks = &mut self.looks;
        looks.count += 1;
        looks.with_waiters += u32::from(has_waiters);
        for (id, runner) in (0..).zip(board.runners).filter(|(_, it)| it.role() != CpuRole::None) {
            if !runner.waits_for_turn.load(Relaxed) && board.host.is_waiting(id) {
                continue;
            }
            let demand = f64::from(runner.weight.load(Relaxed)) / f64::from(WHOLE_CPU);
            match runner.role() {
                role if role == CpuRole::Free || demand < LEAST_BUSY => looks.free += demand,
                role => {
                    *looks.demands.entry(runner.flow()).or_default() += demand;
                    if role == CpuRole::Pooled {
                        *looks.pooled.entry(runner.flow()).or_default() += demand;
                    }
                }
            }
        }
    }

    /// Ends a period. Only the clocks of connections that run short statements need to be read.
    fn measure(&mut self, board: &CpuBoard, tick: &Tick, reads_clocks: bool) -> CpuPeriod {
        let now = tick.now;
        let (mut short_cpu, mut clocks, mut has_short_statements) = (0, 0, false);
        if !reads_clocks {
            self.readings.clear();
        }
        for (id, process) in (0..).zip(tick.shared.processes) {
            let short_at = process.short_statement_at.load(Relaxed);
            if short_at == 0 || now - short_at >= SHORT_STATEMENTS_LAST {
                continue;
            }
            has_short_statements = true;
            if reads_clocks && (short_at >= self.judged_at || !self.readings.contains_key(&id)) {
                let long = board.runners[id as usize].cpu.load(Relaxed);
                let new = CpuReading { all: board.host.cpu_of(id), long };
                let old = self.readings.insert(id, new).unwrap_or(new);
                short_cpu += ((new.all - old.all) - (new.long - old.long)).max(0);
                clocks += 1;
            }
        }
        board.bulletin.has_short_statements.store(has_short_statements, Relaxed);
        let length = (now - std::mem::replace(&mut self.judged_at, now)).max(1);
        self.used.clear();
        self.reported.resize(board.runners.len(), 0);
        for (runner, before) in board.runners.iter().zip(&mut self.reported) {
            let total = runner.cpu.load(Relaxed);
            if let new @ 1.. = total - std::mem::replace(before, total) {
                *self.used.entry(runner.flow()).or_default() += new as f64 / length as f64;
            }
        }
        self.due = now + JUDGING_PERIOD + clocks * PERIOD_PER_CLOCK;
        CpuPeriod {
            length,
            cpus: tick.policy.settings.cpus,
            used_by_long: self.used.values().sum(),
            used_by_heavy: 0.0,
            used_by_short: short_cpu as f64 / length as f64,
            stolen: 0.0,
            has_short_statements,
            had_waiters: self.looks.count > 0 && self.looks.with_waiters == self.looks.count,
        }
    }

    fn conclude(&mut self, board: &CpuBoard, tick: &Tick, mut period: CpuPeriod) {
        let looks = std::mem::take(&mut self.looks);
        let (count, cpus) = (f64::from(looks.count.max(1)), period.cpus);
        // Half the past and half this period. A first period counts in full, to act sooner.
        let part = if self.demands.is_empty() || !self.was_saturated { 1.0 } else { 0.5 };
        self.demands.values_mut().for_each(|demand| *demand *= 1.0 - part);
        for (&flow, sum) in &looks.demands {
            *self.demands.entry(flow).or_default() += part * sum / count;
        }
        self.demands.retain(|_, demand| *demand >= NEGLIGIBLE);

        // What is never held back leaves the others at least half of the server to share.
        let free = looks.free / count;
        let to_share = (cpus - period.used_by_short - free).max(cpus / 2.0);
        let mut crowds = Crowds::find(&self.demands, to_share);
        crowds.light += free;
        period.used_by_heavy = crowds.heavy.keys().filter_map(|flow| self.used.get(flow)).sum();
        let verdict = self.judge.judge(&period, &crowds, tick.now);

        // Turns are whole, and one fewer must not leave more of a CPU idle than the judge allows.
        let left = (cpus - crowds.light - (1.0 - LEAST_USED_PART)).max(cpus / 2.0);
        // Those that take turns must not fall behind a crowd that cannot be paused.
        let is_heavy = |(flow, sum): (_, &f64)| crowds.heavy.contains_key(flow).then_some(*sum);
        let pooled = looks.pooled.iter().filter_map(is_heavy).sum::<f64>() / count;
        let turns = if verdict == CpuVerdict::Holding {
            left.max(pooled).ceil() as u32 + u32::from(self.judge.wants_a_spare_turn())
        } else {
            0
        };

        let gone = self.crowds.heavy.keys().filter(|flow| !crowds.heavy.contains_key(flow));
        gone.for_each(|&flow| board.set_heavy(flow, false));
        crowds.heavy.keys().for_each(|&flow| board.set_heavy(flow, true));
        board.bulletin.turns.store(turns, Relaxed);
        board.set_verdict(verdict);
        let findings = CpuFindings {
            period,
            demand: self.demands.values().sum::<f64>() + free,
            heavy_demand: crowds.heavy.values().sum(),
            rests_until: self.judge.rests_until(),
        };
        board.findings.with(|shared| *shared = findings);
        self.crowds = crowds;
    }
}
