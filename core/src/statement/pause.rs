//! Whether a running statement pauses: for one of its limits, or for a turn.

use super::running::WORTH_FOLLOWING;
use super::{Backend, Connection, Next, Phase, Severity};
use crate::config::{Mode, Priority};
use crate::guards::{Action, Deed, Guard};
use crate::holdings::look::Limit;
use crate::holdings::own::BETWEEN_LOOKS;
use crate::limits::{Cause, Objection};
use crate::policy::BudgetId;
use crate::resources::{Resource, Use};
use crate::shared::activity::State;
use crate::shared::last_use::Query;
use crate::time::{MICROSECOND, MILLISECOND, Nanos, SECOND, as_millis, describe};
use crate::turns::{Class, Ticket, YOUNG};
use std::sync::atomic::Ordering::Relaxed;

/// A paused statement looks this often at what nobody wakes it for, such as a `reset()`.
pub(super) const LONGEST_SLEEP: Nanos = 200 * MILLISECOND;
/// Waiting for turns is routine on a busy server, and must not crowd all else out of `events`.
const BETWEEN_EVENTS: Nanos = 10 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Reason {
    Limit(Objection),
    /// With the budget whose priority it has, unless it is the guard's.
    Turn(Option<usize>),
    /// Until a stopped statement has given back its memory or files.
    Short(Limit),
    /// By a test.
    Forced,
}

#[derive(Clone, Copy)]
struct Pause {
    /// Up to when it has been counted.
    since: Nanos,
    budget: Option<BudgetId>,
    is_for_health: bool,
}

#[derive(Default)]
pub(super) struct Pauses {
    current: Option<Pause>,
    /// When its shares and rates let it go on.
    pub paced_until: Nanos,
    pub total: Nanos,
    for_health: Nanos,
    /// The budgets that have counted it as paused; `None` is the guard.
    counted_by: Vec<Option<BudgetId>>,
    has_warned: bool,
    checkpoints: u32,
}

impl Pauses {
    pub fn is_paused(&self) -> bool {
        self.current.is_some()
    }

    pub fn since(&self) -> Option<Nanos> {
        self.current.map(|pause| pause.since)
    }
}

impl<B: Backend> Connection<B> {
    /// `None` if the statement takes no part in turns.
    pub(super) fn priority(&self) -> Option<Priority> {
        let by_guard =
            || (self.guard_mode(Guard::Cpu) == Mode::Enforce).then_some(Priority::Normal);
        self.classifier.claims().priority.map(|(priority, _)| priority).or_else(by_guard)
    }

    /// What it must ask the scheduler for now, if anything.
    pub(super) fn ticket(&self) -> Option<Ticket> {
        let (cpu, policy) = (self.progress.used[Resource::Cpu], &self.server.policy);
        let is_long = self.progress.is_long || cpu >= policy.settings.long_statement;
        let class = match self.priority() {
            Some(Priority::Low) => Class::Low,
            Some(Priority::Normal) if is_long => Class::Normal,
            _ if is_long && self.has_turns => Class::Unqueued,
            _ => return None,
        };
        let facts = &self.classifier.session().facts;
        let workload = self.classifier.claims().workload(policy).unwrap_or_else(|| {
            let of_user = xxhash_rust::xxh3::xxh3_64(facts.username.as_bytes());
            xxhash_rust::xxh3::xxh3_64_with_seed(facts.application_name.as_bytes(), of_user)
        });
        // `Process` keeps it in a word with the rest.
        Some(Ticket { class, workload: workload >> 3, is_young: cpu < YOUNG })
    }

    /// `used` has just been charged. It is `None` for a statement that is starting.
    pub(super) fn pause_or_run(&mut self, may_pause: bool, used: Option<Use>, now: Nanos) -> Next {
        self.count_pause(now);
        let may_pause = may_pause
            && self.statement.may_pause
            && self.progress.stop.is_none()
            && self.server.shared.fixed.watch.is_on_duty(now);
        let (limit, ticket) = (self.limit_to_pause_for(used, now), self.ticket());
        let (backend, shared, process) =
            (&self.server.backend, self.server.shared, self.server.process);
        let so_far = self.progress.used.cost();
        let wanted = match limit {
            _ if !may_pause => None,
            Some(limit) => Some(limit),
            None => {
                (!self.turn.may_run(backend, shared, process, ticket, so_far, now)).then(|| {
                    let budget = self.classifier.claims().priority.map(|(_, budget)| budget);
                    (Reason::Turn(budget), Nanos::MAX)
                })
            }
        };
        let me = self.server.me;
        let is_needed = (wanted.is_some() || me.is_needed.load(Relaxed)) && backend.is_needed();
        me.is_needed.store(is_needed, Relaxed);
        if me.share_ticket(ticket.filter(|_| !is_needed)) && is_needed {
            backend.wake_workers();
        }
        let wanted = wanted.filter(|_| !is_needed);
        if !matches!(wanted, Some((Reason::Turn(_), _)))
            && (wanted.is_some() || self.turn.is_waiting())
        {
            self.turn.leave(backend, shared, process);
        }
        match wanted {
            Some((reason, until)) => {
                self.begin_pause(reason, now);
                Next::Sleep { until: until.min(now + LONGEST_SLEEP) }
            }
            None => {
                self.progress.pauses.paced_until = now;
                self.end_pause(now);
                self.warn_if_crowded(ticket);
                Next::Run
            }
        }
    }

    /// The limit that wants the longest pause, and until when. One that only warns does so here.
    fn limit_to_pause_for(&mut self, used: Option<Use>, now: Nanos) -> Option<(Reason, Nanos)> {
        let is_starting = used.is_none();
        let used =
            used.unwrap_or_else(|| self.server.shared.fixed.last_use.expect(self.rated_query()));
        let (gate, pauses) = (self.server.gate(), &mut self.progress.pauses);
        let is_cheap = self.progress.used[Resource::Cpu] < WORTH_FOLLOWING;
        let (mut longest, mut warning) = (None::<(Objection, Nanos)>, None);
        gate.check_pace(
            self.classifier.claims(),
            &self.grant,
            used,
            is_starting,
            now,
            |objection, pace| {
                let spec = &gate.policy.budgets[objection.budget].spec;
                let mut until = pace.until(pauses.paced_until, now);
                match objection.cause {
                    Cause::Rate { .. } => {}
                    _ if is_cheap => return,
                    // It is about to be refused, which is kinder than a pause without end.
                    _ if self.phase == Phase::Planning && spec.server_share == Some(0.0) => return,
                    Cause::Overran { .. } => {}
                    _ => until = until.min(now + spec.max_wait - pauses.for_health),
                }
                match spec.mode {
                    _ if until <= now => {}
                    Mode::Enforce if longest.is_some_and(|(_, latest)| latest >= until) => {}
                    Mode::Enforce => longest = Some((objection, until)),
                    Mode::Warn | Mode::Off => warning = warning.or(Some(objection)),
                }
            },
        );
        if let Some((Objection { cause: Cause::Rate { .. } | Cause::Overran { .. }, .. }, until)) =
            longest
        {
            pauses.paced_until = until;
        }
        pauses.checkpoints += 1;
        let is_forced = self.server.backend.forces_pauses() && pauses.checkpoints % 8 == 2;
        if let Some(objection) = warning.filter(|_| !self.progress.pauses.has_warned) {
            let notice = self.tell(objection, Severity::Warning);
            self.warn_at_end(notice);
        }
        let short =
            self.progress.holdings.short_of.map(|it| (Reason::Short(it), now + BETWEEN_LOOKS));
        let limit = longest.map(|(objection, until)| (Reason::Limit(objection), until));
        limit.or(short).or(is_forced.then_some((Reason::Forced, now + 1)))
    }

    pub(super) fn rated_query(&self) -> Query {
        let identity = &self.statement.description.identity;
        let workload = self.classifier.claims().workload(&self.server.policy).unwrap_or(0);
        Query { workload, query_id: identity.query_id, command: identity.command }
    }

    pub(super) fn warn_at_end(&mut self, notice: Next) {
        if let Next::Tell(notice) = notice {
            (self.progress.warning, self.progress.pauses.has_warned) = (Some(notice), true);
        }
    }

    fn warn_if_crowded(&mut self, ticket: Option<Ticket>) {
        if self.turn.is_crowded
            && ticket.is_some()
            && self.priority().is_none()
            && self.guard_mode(Guard::Cpu) == Mode::Warn
            && !self.progress.pauses.has_warned
        {
            let notice = self.tell_guard(self.cpu_guard_action(Mode::Warn));
            self.warn_at_end(notice);
        }
    }

    fn cpu_guard_action(&self, mode: Mode) -> Action {
        let (used, long) =
            (self.progress.used[Resource::Cpu], self.server.policy.settings.long_statement);
        Action {
            guard: Guard::Cpu,
            mode,
            deed: Deed::Pause,
            value: as_millis(used),
            threshold: as_millis(long),
            detail: format!(
                "The CPUs were saturated, and it needs {} of CPU or more.",
                describe(long)
            ),
            hint: "Long statements take turns on the CPUs, and make way for short ones.".to_owned(),
        }
    }

    fn begin_pause(&mut self, reason: Reason, now: Nanos) {
        let (policy, me) = (&self.server.policy, self.server.me);
        let (position, why) = match reason {
            Reason::Limit(Objection { budget, cause, .. }) => {
                (Some(budget), cause.explain(&policy.budgets[budget]).reason)
            }
            Reason::Turn(budget) => (budget, if budget.is_some() { "priority" } else { "cpu" }),
            Reason::Short(limit) => match limit.budget() {
                Some(id) => {
                    (policy.budgets.iter().position(|it| it.id == id), limit.resource.key())
                }
                None => (None, limit.resource.guard().name()),
            },
            Reason::Forced => (None, "forced"),
        };
        let budget = position.map(|at| policy.budgets[at].id);
        let is_for_health = matches!(reason, Reason::Limit(it) if it.cause.lack().is_some());
        me.activity.set_state(State::Paused, why);
        me.held_back.store(true, Relaxed);
        self.hold_workers(!matches!(reason, Reason::Turn(_)));
        let pauses = &mut self.progress.pauses;
        if pauses.current.replace(Pause { since: now, budget, is_for_health }).is_none() {
            self.server.backend.disarm();
        }
        self.server.shared.fixed.watch.needs_a_close_look(&self.server.backend);
        if (budget.is_none() && !matches!(reason, Reason::Turn(_)))
            || pauses.counted_by.contains(&budget)
        {
            return;
        }
        pauses.counted_by.push(budget);
        let fixed = self.server.shared.fixed;
        if let Some(budget) = budget {
            fixed.counters.outcomes(budget).map(|it| it.paused.fetch_add(1, Relaxed));
        } else if now - self.guard_event_at < BETWEEN_EVENTS {
            fixed.guards.of(Guard::Cpu).actions.fetch_add(1, Relaxed);
        } else {
            self.guard_event_at = now;
            let _nothing_to_tell = self.tell_guard(self.cpu_guard_action(Mode::Enforce));
        }
    }

    /// Time in a pause is not the statement's own.
    fn count_pause(&mut self, now: Nanos) {
        let pauses = &mut self.progress.pauses;
        let Some(pause) = &mut pauses.current else { return };
        let paused = (now - std::mem::replace(&mut pause.since, now)).max(0);
        self.statement.started += paused;
        pauses.total += paused;
        pauses.for_health += if pause.is_for_health { paused } else { 0 };
        self.server.me.activity.paused.store(pauses.total, Relaxed);
        let outcomes = pause.budget.and_then(|id| self.server.shared.fixed.counters.outcomes(id));
        outcomes.map(|it| it.paused_micros.fetch_add((paused / MICROSECOND) as u64, Relaxed));
    }

    pub(super) fn end_pause(&mut self, now: Nanos) {
        self.count_pause(now);
        if self.progress.pauses.current.take().is_some() {
            self.server.me.activity.set_state(State::Running, "");
            self.server.me.held_back.store(false, Relaxed);
            self.hold_workers(false);
            self.arm_cutoffs();
        }
    }

    /// Parallel workers pause with their leader for a limit, but each waits for turns of its own.
    fn hold_workers(&self, holds: bool) {
        if self.server.me.holds_workers.swap(holds, Relaxed) && !holds {
            self.server.backend.wake_workers();
        }
    }
}
