//! A plan that the planner has chosen for a query, and the verdict on it.
//!
//! Each plan other than the usual one is a *rival*, and is judged by itself. Only the runs for which the
//! planner chooses a bad rival get the usual plan in its place, so the trial compares like with like.

use super::costs::{RecentCosts, RunningMean};
use super::outline::PlanId;
use crate::base::time::{MILLISECOND, MINUTE, Nanos, SECOND};
use bytemuck::Zeroable;

/// How long a rival is left alone after the usual plan has proved no better. It doubles each time.
pub const REST: Nanos = 60 * MINUTE;
/// The usual plan must be this many times cheaper than a rival to stay in its place.
const GAIN: f64 = 2.0;
const RUNS_TO_VERIFY: f64 = 3.0;
/// A replaced rival gets one run, a probe, after this many times its longest, and then ever less often.
const PROBE_SPACING: Nanos = 200;
const FIRST_PROBE: Nanos = 30 * SECOND;
const GOOD_PROBES_TO_LET_GO: u8 = 5;
const BETWEEN_GOOD_PROBES: Nanos = 200 * MILLISECOND;
/// Slow runs count together only if they are no further apart than this.
const SLOW_RUNS_FADE: Nanos = MINUTE;
/// A plan that nobody has started for this long harms nobody.
const UNUSED: Nanos = 10 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Zeroable)]
#[repr(u8)]
pub(super) enum PlanVerdict {
    Open = 0,
    /// Far worse, but the guard only warns.
    Regressed,
    /// The usual plan runs in its place, and has yet to prove better.
    OnTrial,
    Replaced,
    /// The usual plan was no better.
    Kept,
}

/// What a backend has measured of a run. It reports a long run several times.
#[derive(Clone, Copy, Debug, Default)]
pub struct PlanRun {
    /// The planner's own choice.
    pub plan: PlanId,
    /// The run uses the usual plan in place of `plan`.
    pub is_replaced: bool,
    /// The run was picked before it began. Otherwise a checkpoint found it, and `cpu` counts from there.
    pub is_sampled: bool,
    /// The `cpu` of the last report of this run.
    pub reported: Option<Nanos>,
    pub cpu: Nanos,
    /// Its elapsed time, once it has finished.
    pub wall: Option<Nanos>,
    /// It has read much from outside shared buffers, so its CPU may be the lesser part of its cost.
    pub has_read_much: bool,
}

impl PlanRun {
    pub(super) fn is_new(&self) -> bool {
        self.reported.is_none()
    }

    fn more_cpu(&self) -> Nanos {
        self.cpu - self.reported.unwrap_or(0)
    }
}

#[derive(Clone, Copy, Zeroable)]
pub(super) struct Plan {
    /// Zero for a vacant place.
    pub id: PlanId,
    pub verdict: PlanVerdict,
    pub judged_at: Nanos,
    /// How far it leads all other plans among sampled runs, and since when.
    pub lead: u8,
    pub leading_since: Nanos,
    pub last_chosen: Nanos,
    /// Sampled runs of other plans since then.
    pub passed_over: u8,

    pub recent: RecentCosts,
    pub cpu: RunningMean,
    wall: RunningMean,
    pub slow_runs: u8,
    pub longest: Nanos,
    last_slow: Nanos,

    /// The runs of the usual plan in its place.
    pub replacement: RunningMean,
    pub last_replaced: Nanos,
    /// The times in a row that it ran, or was planned, when it should have been replaced.
    pub escapes: u8,
    pub misfits: u8,
    /// It was kept before any of its runs had finished, so its cost was not known.
    is_verdict_provisional: bool,
    pub has_had_second_trial: bool,
    trials_lost: u8,

    pub last_probe: Nanos,
    /// Cached plans have been dropped, so the next backend to plan the query makes the probe.
    pub is_probe_offered: bool,
    pub is_probe_out: bool,
    good_probes: u8,
    failed_probes: u8,

    pub are_statistics_checked: bool,
}

impl Plan {
    pub fn new(id: PlanId) -> Self {
        Self { id, ..Self::zeroed() }
    }

    pub fn is_replaced(&self) -> bool {
        matches!(self.verdict, PlanVerdict::OnTrial | PlanVerdict::Replaced)
    }

    pub fn is_bad(&self) -> bool {
        self.is_replaced() || self.verdict == PlanVerdict::Regressed
    }

    pub fn is_in_use(&self, now: Nanos) -> bool {
        now - self.last_chosen < UNUSED + self.longest
    }

    pub fn slow_runs_lately(&self, now: Nanos) -> u8 {
        if now - self.last_slow < SLOW_RUNS_FADE { self.slow_runs } else { 0 }
    }

    /// For a run of this plan itself. One that takes `slow` or more is slow.
    pub fn count(&mut self, run: &PlanRun, slow: Nanos, now: Nanos) {
        self.cpu.add(run.is_new(), run.more_cpu());
        if let Some(wall) = run.wall {
            self.wall.add(true, wall);
            if run.is_sampled {
                self.recent.add(run.cpu);
            }
        }
        if run.cpu >= slow {
            let before = self.slow_runs_lately(now);
            self.longest = if before == 0 { run.cpu } else { self.longest.max(run.cpu) };
            self.slow_runs = before.saturating_add(u8::from(run.reported.unwrap_or(0) < slow));
            self.last_slow = now;
        }
    }

    pub fn judge(&mut self, verdict: PlanVerdict, now: Nanos) {
        (self.verdict, self.judged_at) = (verdict, now);
        (self.escapes, self.misfits, self.good_probes) = (0, 0, 0);
        (self.is_probe_offered, self.is_probe_out) = (false, false);
        self.is_verdict_provisional = false;
        if verdict == PlanVerdict::OnTrial {
            (self.replacement, self.last_replaced) = (RunningMean::zeroed(), now);
        }
        self.last_probe = now;
    }

    /// Whether a plan that was kept may be tried again.
    pub fn has_rested(&self, now: Nanos) -> bool {
        let has_proved_far_worse = self.cpu.mean() >= 4 * self.replacement.mean();
        now - self.judged_at >= REST << self.trials_lost.saturating_sub(1)
            || (self.is_verdict_provisional && has_proved_far_worse)
    }

    /// For a run of the usual plan in this one's place. Returns the verdict if that changes it.
    pub fn verify(&mut self, run: &PlanRun, now: Nanos) -> Option<PlanVerdict> {
        let own = self.cpu.mean() as f64;
        let by_elapsed_time = match run.wall.filter(|_| run.has_read_much && self.wall.runs > 0.0) {
            Some(wall) => (own * wall as f64 / self.wall.mean().max(1) as f64) as Nanos,
            None => 0,
        };
        self.replacement.add(run.is_new(), run.more_cpu() + (by_elapsed_time - run.cpu).max(0));
        (self.escapes, self.last_replaced) = (0, now);
        let RunningMean { runs, total } = self.replacement;
        // The trial may lose the cost of one run, so that one unlucky value does not end it.
        if total > own * (runs / GAIN + 1.0) {
            self.judge(PlanVerdict::Kept, now);
            self.is_verdict_provisional = self.wall.runs == 0.0;
            self.trials_lost = (self.trials_lost + 1).min(8);
            return Some(PlanVerdict::Kept);
        }
        let has_helped = run.wall.is_some() && runs >= RUNS_TO_VERIFY && total * GAIN <= own * runs;
        (self.verdict == PlanVerdict::OnTrial && has_helped).then(|| {
            self.verdict = PlanVerdict::Replaced;
            self.verdict
        })
    }

    pub fn is_probe_due(&self, now: Nanos) -> bool {
        let first =
            self.longest.max(self.cpu.mean()).saturating_mul(PROBE_SPACING).max(FIRST_PROBE);
        let spacing = match self.good_probes {
            0 => first.saturating_mul(1 << self.failed_probes.min(7)).min(first.max(REST)),
            _ => BETWEEN_GOOD_PROBES,
        };
        self.verdict == PlanVerdict::Replaced
            && !self.is_probe_offered
            && now - self.last_probe >= spacing
    }

    /// Returns whether the plan has proved good again, and is then let go.
    pub fn count_probe(&mut self, run: &PlanRun, slow: Nanos, now: Nanos) -> bool {
        let is_bad = run.cpu >= slow.max(2 * self.replacement.mean());
        if is_bad {
            (self.good_probes, self.failed_probes) = (0, self.failed_probes.saturating_add(1));
            (self.is_probe_out, self.last_probe) = (false, now);
        } else if run.wall.is_some() {
            self.good_probes += 1;
            (self.is_probe_out, self.last_probe) = (false, now);
        }
        let is_let_go = self.good_probes >= GOOD_PROBES_TO_LET_GO;
        if is_let_go {
            // Should it turn out bad after all, the next probes come later.
            let failed_probes = self.failed_probes.saturating_add(1);
            *self = Self { failed_probes, last_chosen: now, ..Self::new(self.id) };
        }
        is_let_go
    }
}
