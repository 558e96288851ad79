//! Whether a statement pauses at a checkpoint: for one of its budgets, or for a guard.

use super::running::WORTH_A_CHECKPOINT;
use super::{Alarm, Backend, Connection, Fault, Next, Phase};
use crate::base::ids::BudgetId;
use crate::base::time::{MICROSECOND, MILLISECOND, Nanos};
use crate::budgets::gate::{Claims, Gate, Grant};
use crate::budgets::limits::{Cause, Objection};
use crate::decisions::{Decider, Decision, Verb};
use crate::guards::{GuardSet, Pause, Pausing, Stage};
use crate::measure::activity::State;
use crate::measure::resources::{Resource, Use};
use crate::policy::config::Mode;
use std::sync::atomic::Ordering::Relaxed;

/// A paused statement looks this often at what nobody wakes it for, such as a `reset()`.
const LONGEST_SLEEP: Nanos = 200 * MILLISECOND;

/// Somebody ends a pause that has no time, and hundreds may be in one. So those look more seldom.
pub(super) fn sleep_until(pause: &Pause, now: Nanos) -> Nanos {
    pause.until.min(now + if pause.until == Nanos::MAX { 5 * LONGEST_SLEEP } else { LONGEST_SLEEP })
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Paused {
    /// Up to when the pause has been counted.
    pub(super) since: Nanos,
    budget: Option<BudgetId>,
    is_for_health: bool,
}

/// What a statement's budgets have made it pause so far.
#[derive(Default)]
pub(super) struct Pacing {
    /// When its shares and rates let it go on.
    pub paced_until: Nanos,
    for_health: Nanos,
    /// The budgets that have counted it as paused.
    counted_by: Vec<BudgetId>,
    checkpoints: u32,
}

/// What a statement's budgets want at one checkpoint.
#[derive(Default)]
struct Wanted {
    /// The limit that wants the longest pause, and until when.
    pause: Option<(Objection, Nanos)>,
    /// A limit that would, but only warns.
    warning: Option<Objection>,
}

impl Pacing {
    /// `used` has just been charged, or is expected of a statement that `is_starting`. `cpu` is the statement's total.
    fn check(
        &mut self,
        gate: &Gate,
        (claims, grant): (&Claims, &Grant),
        (used, is_starting): (Use, bool),
        cpu: Nanos,
        stage: Stage,
        now: Nanos,
    ) -> Wanted {
        let mut wanted = Wanted::default();
        gate.check_pace(claims, grant, used, is_starting, now, |objection, pace| {
            let spec = &gate.policy.budgets[objection.budget].spec;
            let mut until = pace.until(self.paced_until, now);
            match objection.cause {
                Cause::Rate { .. } => {}
                _ if cpu < WORTH_A_CHECKPOINT => return,
                // The statement is about to be refused, which is kinder than a pause without end.
                _ if stage == Stage::Planning && spec.server_share == Some(0.0) => return,
                Cause::Overran { .. } => {}
                _ => until = until.min(now + spec.max_wait - self.for_health),
            }
            match spec.mode {
                _ if until <= now => {}
                Mode::Enforce if wanted.pause.is_some_and(|(_, latest)| latest >= until) => {}
                Mode::Enforce => wanted.pause = Some((objection, until)),
                Mode::Warn | Mode::Off => wanted.warning = wanted.warning.or(Some(objection)),
            }
        });
        if let Some((_, until)) = wanted.pause.filter(|(it, _)| it.cause.lack().is_none()) {
            self.paced_until = until;
        }
        wanted
    }
}

impl<B: Backend, G: GuardSet> Connection<B, G> {
    /// `used` has just been charged. It is `None` for a statement that is starting.
    pub(super) fn pause_or_run(&mut self, may_pause: bool, used: Option<Use>, now: Nanos) -> Next {
        self.count_pause(now);
        let (stage, me, backend) =
            (self.phase.stage(), self.server.me, self.server.backend.clone());
        let (statement, cpu) =
            ((self.current.claims(), &self.grant), self.progress.used[Resource::Cpu]);
        let expected = || {
            self.server.shared.budgets.last_use.expect(self.current.as_rated(&self.server.policy))
        };
        let latest = (used.unwrap_or_else(expected), used.is_none());
        let wanted =
            self.progress.pacing.check(&self.server.gate(), statement, latest, cpu, stage, now);
        let may_pause =
            may_pause && self.current.may_stop && self.server.shared.watch.is_on_duty(now);
        let is_needed = || backend.is_needed();
        let mut pausing = Pausing::new(
            may_pause && self.progress.stop.is_none(),
            me.is_needed.load(Relaxed),
            &is_needed,
        );

        let decide = |objection, mode| {
            self.current.decide(&self.server.policy, objection, mode, Verb::Pause)
        };
        let warning = wanted
            .warning
            .filter(|_| self.progress.warning.is_none())
            .map(|it| decide(it, Mode::Warn));
        self.progress.pacing.checkpoints += 1;
        if let Some((objection, until)) = wanted.pause {
            let budget = &self.server.policy.budgets[objection.budget];
            let reason = objection.cause.explain(budget).reason.to_owned().into();
            pausing.ask_for(Pause {
                until,
                reason,
                budget: Some(budget.id),
                includes_workers: true,
            });
        } else if backend.is_injected(Fault::Pauses) && self.progress.pacing.checkpoints % 8 == 2 {
            pausing.ask_for(Pause {
                until: now + 1,
                reason: "forced".into(),
                budget: None,
                includes_workers: true,
            });
        }
        self.visit_guards(stage, now, |guards, client| {
            client.is_starting = used.is_none();
            warning.into_iter().for_each(|it| client.decide(it));
            guards.each(|guard| {
                pausing.may_pause &= !client.is_stopped;
                guard.at_checkpoint(client, &mut pausing);
            });
        });
        self.postpone_notices(now);

        me.is_needed.store(pausing.is_needed(), Relaxed);
        let next = match pausing.granted().filter(|_| self.progress.stop.is_none()) {
            Some(pause) => {
                let is_for_health = wanted.pause.is_some_and(|(it, _)| it.cause.lack().is_some());
                self.begin_pause(&pause, is_for_health, now);
                Next::Sleep { until: sleep_until(&pause, now) }
            }
            None => {
                self.progress.pacing.paced_until = now;
                self.end_pause(now);
                Next::Run
            }
        };
        self.notices.pop_front().map_or(next, |notice| Next::Tell(Box::new(notice)))
    }

    fn begin_pause(&mut self, pause: &Pause, is_for_health: bool, now: Nanos) {
        let (server, paused) =
            (&self.server, Paused { since: now, budget: pause.budget, is_for_health });
        if self.phase.pause().is_none() {
            server.backend.set_alarm(Alarm::Never);
        }
        let is_planning = self.phase.stage() == Stage::Planning;
        self.phase =
            if is_planning { Phase::PausedInPlanning(paused) } else { Phase::Paused(paused) };
        server.me.activity.set_state(State::Paused, &pause.reason);
        server.me.is_waiting.store(true, Relaxed);
        server.set_workers_paused(pause.includes_workers);
        server.shared.watch.ask_for_close_looks(server.shared.host);

        let counted_by = &mut self.progress.pacing.counted_by;
        let budget = pause.budget.filter(|id| !counted_by.contains(id));
        if let Some(budget) = budget.and_then(|id| server.policy.budget_with_id(id)) {
            counted_by.push(budget.id);
            let by = Decider::Budget { id: budget.id, name: budget.spec.name.clone(), key: None };
            let decision =
                Decision::new(by, Mode::Enforce, Verb::Pause, &pause.reason, String::new());
            self.current.record(server, Decision { is_routine: true, ..decision });
        }
    }

    /// Time in a pause is not the statement's own.
    fn count_pause(&mut self, now: Nanos) {
        let Some(pause) = self.phase.pause() else { return };
        let paused = (now - std::mem::replace(&mut pause.since, now)).max(0);
        self.current.started += paused;
        self.progress.paused += paused;
        self.progress.pacing.for_health += if pause.is_for_health { paused } else { 0 };
        self.server.me.activity.paused.store(self.progress.paused, Relaxed);
        let tally = pause.budget.and_then(|id| self.server.shared.budgets.counters.of_budget(id));
        tally.map(|it| it.paused_micros.fetch_add((paused / MICROSECOND) as u64, Relaxed));
    }

    pub(super) fn end_pause(&mut self, now: Nanos) {
        self.count_pause(now);
        self.phase = match self.phase {
            Phase::PausedInPlanning(_) => Phase::Planning,
            Phase::Paused(_) => Phase::Running,
            _ => return,
        };
        self.server.me.activity.set_state(State::Running, "");
        self.server.me.is_waiting.store(false, Relaxed);
        self.server.set_workers_paused(false);
        self.arm_cutoffs();
    }
}

impl<B: Backend> super::Server<B> {
    fn set_workers_paused(&self, are_paused: bool) {
        if self.me.workers_must_pause.swap(are_paused, Relaxed) && !are_paused {
            self.shared.host.wake_my_workers();
        }
    }
}
