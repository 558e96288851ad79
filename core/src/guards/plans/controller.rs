//! The controller of one query: it learns the usual plan, notices a far worse one, has it replaced,
//! checks that this helps, and undoes it or lets go.

use super::costs::{RecentCosts, SampleRate};
use super::outline::PlanId;
use super::rival::{Plan, PlanRun, PlanVerdict, REST};
use super::states::{PlanChange, PlanState, RunReply};
use crate::base::time::{MICROSECOND, MILLISECOND, MINUTE, Nanos, SECOND};
use bytemuck::Zeroable;

const RIVALS: usize = 4;
/// A run is slow if it takes this many times the usual CPU, and at least `LEAST_SLOW`.
const SLOWDOWN: Nanos = 10;
const LEAST_SLOW: Nanos = 500 * MICROSECOND;
/// One slow run of this length is evidence enough.
const PLAINLY_SLOW: Nanos = 50 * MILLISECOND;

/// A plan becomes the usual one with this lead, held for `TIME_TO_LEARN`.
const LEAD_TO_LEARN: u8 = 5;
const LONGEST_LEAD: u8 = 16;
const TIME_TO_LEARN: Nanos = 2 * SECOND;
/// A plan that costs twice the usual one may yet turn out far worse for some values.
const TIME_TO_LEARN_WORSE: Nanos = 30 * SECOND;
/// A query that pauses for longer is not frequent.
const LONGEST_GAP: Nanos = 10 * SECOND;
/// A bad plan is out of the picture once the planner has chosen others for this long.
const TIME_TO_LET_GO: Nanos = 2 * SECOND;
const TIME_TO_FORGET: Nanos = 10 * MINUTE;
/// A plan that is chosen less often harms nobody, and a trial would fall on most of its runs.
const TIME_TO_END_TRIAL: Nanos = 10 * SECOND;
const MOST_MISFITS: u8 = 3;
const MOST_ESCAPES: u8 = 32;
const TIME_TO_TAKE_HOLD: Nanos = 5 * SECOND;

/// Measuring adds next to nothing to a run of this length. Its tables are checked for statistics.
const COSTLY: Nanos = 2 * MILLISECOND;
const UNFINISHED_FOR_STATISTICS: Nanos = 250 * MILLISECOND;

#[derive(Clone, Copy, Zeroable)]
pub(super) struct PlanController {
    /// Vacant until a plan has been learned.
    pub usual: Plan,
    pub rivals: [Plan; RIVALS],
    pub is_pinned: bool,
    /// Sampled runs, whatever their plan.
    pub now_cost: RecentCosts,
    pub last_run: Nanos,
    /// Runs in a row with no long gap.
    pub steady_runs: u8,
    sampling: SampleRate,
    last_dropped_cached_plans: Nanos,
}

impl PlanController {
    pub fn has_learned(&self) -> bool {
        self.usual.id != 0
    }

    pub fn usual_cost(&self) -> Nanos {
        self.usual.recent.typical().unwrap_or(0)
    }

    fn slow(&self) -> Nanos {
        if self.has_learned() { (self.usual_cost() * SLOWDOWN).max(LEAST_SLOW) } else { Nanos::MAX }
    }

    pub fn rival(&mut self, id: PlanId) -> Option<&mut Plan> {
        self.rivals.iter_mut().find(|it| it.id == id)
    }

    /// The bad plan that the planner has chosen last, unless it has since turned to others.
    pub fn bad_choice(&self, now: Nanos) -> Option<&Plan> {
        let is_current = |it: &&Plan| match it.verdict {
            // Without a trial, a plan for a few costly values cannot be told from a bad one.
            PlanVerdict::Regressed => it.lead >= 2,
            _ => it.is_replaced() && (it.passed_over < 3 || now - it.last_chosen < TIME_TO_LET_GO),
        };
        self.rivals.iter().filter(is_current).max_by_key(|it| it.last_chosen)
    }

    pub fn state(&self, now: Nanos) -> PlanState {
        match self.bad_choice(now) {
            _ if self.is_pinned => PlanState::Pinned,
            Some(rival) if rival.is_replaced() => PlanState::Restored,
            Some(_) => PlanState::Regressed,
            None => PlanState::Usual,
        }
    }

    /// Whether backends must ask `should_replace` when they plan the query.
    pub fn is_watched(&self) -> bool {
        self.is_pinned || self.rivals.iter().any(Plan::is_bad)
    }

    pub fn observe(&mut self, run: &PlanRun, enforces: bool, now: Nanos) -> RunReply {
        let mut reply = RunReply::default();
        if run.is_new() {
            self.count_choice(run, now);
        }
        self.last_run = now;
        if run.is_sampled && run.wall.is_some() {
            self.now_cost.add(run.cpu);
        }
        let slow = self.slow();
        let mut is_suspect = false;
        if run.is_replaced {
            self.observe_replaced(run, &mut reply, now);
            is_suspect = !self.is_pinned;
        } else if run.plan == self.usual.id {
            self.usual.count(run, slow, now);
        } else if let Some(position) = self.rivals.iter().position(|it| it.id == run.plan) {
            self.observe_rival(position, run, enforces, &mut reply, now);
            let rival = &self.rivals[position];
            is_suspect = rival.verdict == PlanVerdict::Open && rival.cpu.mean() >= slow;
        }
        reply.check_statistics = self.should_check_statistics(run);
        let is_calm = self.has_learned() && self.rivals.iter().all(|it| it.lead == 0);
        if !is_suspect && run.cpu < COSTLY {
            reply.stride =
                self.sampling.stride(is_calm && (self.is_pinned || self.bad_choice(now).is_none()));
        }
        reply
    }

    /// Notes which plan the planner chose for a run.
    fn count_choice(&mut self, run: &PlanRun, now: Nanos) {
        if now - self.last_run > LONGEST_GAP && !self.has_learned() {
            self.steady_runs = 0;
            self.rivals.iter_mut().for_each(|it| it.lead = 0);
        }
        self.steady_runs = self.steady_runs.saturating_add(1);
        if run.plan != self.usual.id && !run.is_replaced && self.rival(run.plan).is_none() {
            let worth = |it: &&mut Plan| (it.verdict != PlanVerdict::Open, it.lead, it.last_chosen);
            if let Some(least) =
                self.rivals.iter_mut().filter(|it| !it.is_replaced()).min_by_key(worth)
            {
                *least = Plan::new(run.plan);
            }
        }
        for plan in self.rivals.iter_mut().chain([&mut self.usual]) {
            let is_chosen = plan.id == run.plan;
            if is_chosen {
                (plan.last_chosen, plan.passed_over) = (now, 0);
            } else if run.is_sampled {
                plan.passed_over = plan.passed_over.saturating_add(1);
            }
            if run.is_sampled && is_chosen && !run.is_replaced {
                plan.leading_since = if plan.lead == 0 { now } else { plan.leading_since };
                plan.lead = (plan.lead + 1).min(LONGEST_LEAD);
            } else if run.is_sampled {
                plan.lead = plan.lead.saturating_sub(1);
            }
        }
        if run.is_sampled {
            self.sampling.count_sample(now);
        }
    }

    fn observe_replaced(&mut self, run: &PlanRun, reply: &mut RunReply, now: Nanos) {
        if self.is_pinned {
            return;
        }
        match self.rival(run.plan).filter(|it| it.is_replaced()).map(|it| it.verify(run, now)) {
            Some(Some(PlanVerdict::Kept)) => {
                (reply.change, reply.drop_cached_plans) = (Some(PlanChange::Undone), true);
            }
            Some(verdict) => reply.change = verdict.map(|_| PlanChange::Restored),
            None => reply.drop_cached_plans = run.is_new() && self.may_drop_cached_plans(now),
        }
    }

    fn observe_rival(
        &mut self,
        at: usize,
        run: &PlanRun,
        enforces: bool,
        reply: &mut RunReply,
        now: Nanos,
    ) {
        let (slow, needed) = (self.slow(), self.slow_runs_needed(run, now));
        let rival = &mut self.rivals[at];
        rival.count(run, slow, now);
        match rival.verdict {
            _ if self.is_pinned => {}
            PlanVerdict::OnTrial | PlanVerdict::Replaced if rival.is_probe_out => {
                // The probe's plan may have been cached.
                reply.drop_cached_plans = run.is_new();
                reply.change = rival.count_probe(run, slow, now).then_some(PlanChange::LetGo);
                reply.drop_cached_plans |= reply.change.is_some();
            }
            PlanVerdict::OnTrial | PlanVerdict::Replaced if run.is_new() => {
                rival.escapes = rival.escapes.saturating_add(1);
                // It runs where it cannot be replaced, as in a cursor.
                if rival.escapes >= MOST_ESCAPES && now - rival.last_replaced >= TIME_TO_TAKE_HOLD {
                    rival.judge(PlanVerdict::Kept, now);
                }
                reply.drop_cached_plans = self.may_drop_cached_plans(now);
            }
            PlanVerdict::OnTrial | PlanVerdict::Replaced => {}
            PlanVerdict::Kept if !rival.has_rested(now) => {
                self.consider_learning(at, run, reply, now)
            }
            PlanVerdict::Regressed if !enforces => self.consider_learning(at, run, reply, now),
            _ if run.cpu >= slow && rival.slow_runs >= needed && rival.cpu.mean() >= slow => {
                rival.judge(
                    if enforces { PlanVerdict::OnTrial } else { PlanVerdict::Regressed },
                    now,
                );
                (reply.change, reply.drop_cached_plans) = (Some(PlanChange::Regressed), enforces);
                self.last_dropped_cached_plans = now;
            }
            _ => self.consider_learning(at, run, reply, now),
        }
    }

    /// If the usual plan has slow runs too, as for a large customer, a few say nothing about a rival.
    fn slow_runs_needed(&self, run: &PlanRun, now: Nanos) -> u8 {
        match run.cpu {
            cpu if self.usual.slow_runs_lately(now) >= 3 && cpu < 4 * self.usual.longest => 8,
            PLAINLY_SLOW.. => 1,
            _ => 2,
        }
    }

    fn consider_learning(&mut self, at: usize, run: &PlanRun, reply: &mut RunReply, now: Nanos) {
        let (slow, usual_cost, usual) = (self.slow(), self.usual_cost(), &self.usual);
        let rival = &mut self.rivals[at];
        let time_needed = match rival.verdict {
            PlanVerdict::Regressed => REST,
            PlanVerdict::Open if usual.id != 0 && rival.cpu.mean() > 2 * usual_cost => {
                TIME_TO_LEARN_WORSE
            }
            _ => TIME_TO_LEARN,
        };
        let has_led = rival.lead >= LEAD_TO_LEARN && now - rival.leading_since >= time_needed;
        if !has_led || !run.is_sampled || run.wall.is_none() {
            return;
        }
        // It was right for a few values, and now runs for all: that may be a flip.
        let has_taken_over =
            rival.verdict == PlanVerdict::Kept && usual.last_chosen > rival.judged_at;
        if has_taken_over && run.cpu >= slow && !rival.has_had_second_trial {
            rival.has_had_second_trial = true;
            rival.judge(PlanVerdict::Open, now);
        } else {
            reply.wants_outline = true;
        }
    }

    /// Makes a rival the usual plan. Returns false if it is no longer one.
    pub fn learn(&mut self, id: PlanId, now: Nanos) -> bool {
        let Some(rival) = self.rivals.iter_mut().find(|it| it.id == id && !self.is_pinned) else {
            return false;
        };
        std::mem::swap(rival, &mut self.usual);
        // A plan that has passed a trial need not pass another if the two change places again.
        if self.usual.verdict != PlanVerdict::Kept {
            self.usual.judge(PlanVerdict::Open, now);
        }
        self.rivals.iter_mut().filter(|it| it.is_bad()).for_each(|it| *it = Plan::new(it.id));
        true
    }

    fn should_check_statistics(&mut self, run: &PlanRun) -> bool {
        let least = if run.wall.is_some() { COSTLY } else { UNFINISHED_FOR_STATISTICS };
        let is_due = run.cpu >= least && self.steady_runs >= LEAD_TO_LEARN;
        let mut plans = self.rivals.iter_mut().chain([&mut self.usual]);
        is_due
            && plans
                .find(|it| it.id == run.plan)
                .is_some_and(|it| !std::mem::replace(&mut it.are_statistics_checked, true))
    }

    pub fn recheck_statistics(&mut self) {
        for plan in self.rivals.iter_mut().chain([&mut self.usual]) {
            plan.are_statistics_checked = false;
        }
    }

    fn may_drop_cached_plans(&mut self, now: Nanos) -> bool {
        let is_due = now - self.last_dropped_cached_plans >= SECOND;
        if is_due {
            self.last_dropped_cached_plans = now;
        }
        is_due
    }

    /// The planner has just chosen `plan`. `will_run` is false for `EXPLAIN`.
    pub fn should_replace(
        &mut self,
        plan: PlanId,
        enforces: bool,
        will_run: bool,
        now: Nanos,
    ) -> bool {
        if self.is_pinned {
            return plan != self.usual.id;
        }
        let Some(rival) = self.rival(plan).filter(|it| enforces && it.is_replaced()) else {
            return false;
        };
        (rival.last_chosen, rival.passed_over) = (now, 0);
        let is_probe = will_run && std::mem::take(&mut rival.is_probe_offered);
        rival.is_probe_out |= is_probe;
        !is_probe
    }

    /// The usual plan was or was not made in place of `plan`. Returns whether to give up on it.
    pub fn count_fit(&mut self, plan: PlanId, has_fitted: bool) -> bool {
        let is_pinned = self.is_pinned;
        self.rival(plan).is_some_and(|rival| {
            rival.misfits = if has_fitted { 0 } else { rival.misfits.saturating_add(1) };
            rival.misfits >= MOST_MISFITS && !is_pinned
        })
    }

    /// Called about once a second while it `is_watched`. Returns whether to drop cached plans.
    pub fn tend(&mut self, enforces: bool, now: Nanos) -> bool {
        let (mut drop_cached_plans, is_pinned) = (false, self.is_pinned);
        for rival in self.rivals.iter_mut().filter(|it| it.is_bad() && !is_pinned) {
            let patience = if rival.verdict == PlanVerdict::OnTrial {
                TIME_TO_END_TRIAL + rival.longest
            } else {
                TIME_TO_FORGET
            };
            let is_forgotten = rival.passed_over >= 3 && now - rival.last_chosen >= patience;
            if is_forgotten || (rival.is_replaced() && !enforces) {
                drop_cached_plans |= rival.is_replaced();
                *rival = Plan::new(rival.id);
            } else if rival.is_probe_due(now) {
                (rival.is_probe_offered, rival.is_probe_out, drop_cached_plans) =
                    (true, false, true);
                rival.last_probe = now;
            }
        }
        drop_cached_plans
    }
}
