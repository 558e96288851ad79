//! `session_throttle`: holds one connection to a number of statements a second.

use super::{Cause, Circumstance, Explanation, Objection, Retry};
use crate::base::ids::BudgetId;
use crate::base::time::{MILLISECOND, Nanos, SECOND, describe};
use crate::policy::config::{Mode, SessionThrottle};
use crate::policy::rules::Matches;
use crate::policy::{LiveBudget, Policy};
use std::collections::VecDeque;

/// Statements this close together, as a part of the sampling duration, are remembered as one group.
const RESOLUTION: Nanos = 1024;
/// A statement this late still keeps the rhythm, since sleeps overshoot.
const GRACE: Nanos = 5 * MILLISECOND;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SessionPace {
    Free,
    Delay { until: Nanos, lasted: Nanos },
    Disconnect { lasted: Nanos },
}

#[derive(Default)]
pub struct Window {
    /// When each group began, and its number of statements.
    groups: VecDeque<(Nanos, u64)>,
    statements: u64,
    /// When the latest statement was due to run.
    last_due: Option<Nanos>,
    /// What `last_due` was before the connection's current statement, if that is counted here.
    due_before: Option<Option<Nanos>>,
    /// The first and the latest delay of the current spell of throttling.
    spell: Option<(Nanos, Nanos)>,
}

impl Window {
    /// Counts a statement. Unless `enforced`, it is taken to run at once whatever the answer.
    pub fn pace(&mut self, limit: &SessionThrottle, enforced: bool, now: Nanos) -> SessionPace {
        while let Some(&(at, count)) = self.groups.front()
            && at <= now - limit.sampling_duration
        {
            self.statements -= count;
            self.groups.pop_front();
        }
        self.spell = (self.spell).filter(|&(_, latest)| now - latest < limit.continuous_duration);

        let allowed = limit.max_qps * limit.sampling_duration as f64 / SECOND as f64;
        let is_over = (self.statements + 1) as f64 > allowed;
        let spacing = (SECOND as f64 / limit.max_qps) as Nanos;
        let next = self.last_due.map(|last| last.saturating_add(spacing));
        let due = (next.filter(|&next| is_over && next > now - GRACE)).unwrap_or(now);
        self.count(if enforced { due } else { now }, limit);
        if due <= now {
            return SessionPace::Free;
        }
        let began = self.spell.map_or(now, |(began, _)| began);
        self.spell = Some((began, if enforced { due } else { now }));
        let lasted = now - began;
        match limit.throttling_duration {
            Some(longest) if lasted >= longest => SessionPace::Disconnect { lasted },
            _ => SessionPace::Delay { until: due, lasted },
        }
    }

    fn count(&mut self, due: Nanos, limit: &SessionThrottle) {
        self.due_before = Some(self.last_due.replace(due));
        self.statements += 1;
        match self.groups.back_mut() {
            Some((began, count)) if due - *began < limit.sampling_duration / RESOLUTION => {
                *count += 1
            }
            _ => self.groups.push_back((due, 1)),
        }
    }

    /// The delayed statement did not wait after all, so the next is not kept behind it.
    fn cut_short(&mut self, now: Nanos) {
        self.last_due = self.last_due.map(|due| due.min(now));
    }

    /// The delayed statement was cancelled, so the next takes its turn.
    pub fn withdraw(&mut self) {
        if let Some((due_before, (_, count))) = self.due_before.take().zip(self.groups.back_mut()) {
            self.last_due = due_before;
            self.statements -= 1;
            *count -= 1;
            self.groups.pop_back_if(|(_, count)| *count == 0);
        }
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct SessionVerdict {
    /// The time to sleep until, and the budget that asks for it.
    pub delay: Option<(Nanos, BudgetId)>,
    pub disconnect: Option<Objection>,
    pub warnings: Vec<Objection>,
}

/// A window for each budget with a throttle that this connection has used.
#[derive(Default)]
pub struct Windows(Vec<(BudgetId, SessionThrottle, Window)>);

impl Windows {
    /// Counts a statement in the window of each of its budgets.
    pub fn pace(&mut self, policy: &Policy, matches: &Matches, now: Nanos) -> SessionVerdict {
        let mut verdict = SessionVerdict::default();
        (self.0.iter_mut()).for_each(|(.., window)| window.due_before = None);
        for matched in matches.iter() {
            let budget = &policy.budgets[matched.budget];
            let Some(limit) = &budget.spec.session_throttle else {
                continue;
            };
            let enforced = budget.spec.mode == Mode::Enforce;
            let objection = |lasted| Objection::new(matched.budget, Cause::Throttled { lasted });
            match self.window(budget.id, limit).pace(limit, enforced, now) {
                SessionPace::Free => {}
                SessionPace::Delay { until, .. } if enforced => {
                    if verdict.delay.is_none_or(|(latest, _)| until > latest) {
                        verdict.delay = Some((until, budget.id));
                    }
                }
                SessionPace::Delay { lasted, .. } => verdict.warnings.push(objection(lasted)),
                SessionPace::Disconnect { lasted } => {
                    let objection = objection(lasted).given(Circumstance::Disconnected);
                    match enforced {
                        true => verdict.disconnect = Some(objection),
                        false => verdict.warnings.push(objection),
                    }
                }
            }
        }
        verdict
    }

    pub fn cut_short(&mut self, now: Nanos) {
        (self.0.iter_mut()).for_each(|(.., window)| window.cut_short(now));
    }

    pub fn withdraw(&mut self) {
        (self.0.iter_mut()).for_each(|(.., window)| window.withdraw());
    }

    /// Forgets the throttles that a reload has removed or changed.
    pub fn follow(&mut self, policy: &Policy) {
        self.0.retain(|(id, limit, _)| {
            let budget = policy.budget_with_id(*id);
            budget.is_some_and(|budget| budget.spec.session_throttle == Some(*limit))
        });
    }

    fn window(&mut self, budget: BudgetId, limit: &SessionThrottle) -> &mut Window {
        let known = self.0.iter().position(|(id, ..)| *id == budget);
        let at = known.unwrap_or_else(|| {
            self.0.push((budget, *limit, Window::default()));
            self.0.len() - 1
        });
        &mut self.0[at].2
    }
}

pub(super) fn explain(budget: &LiveBudget, lasted: Nanos) -> Explanation<'_> {
    let limit = budget.spec.session_throttle.map_or(0.0, |it| it.max_qps);
    let lasted = describe(lasted);
    Explanation {
        reason: "session_throttle",
        value: None,
        threshold: Some(limit),
        detail: format!("This connection has been over {limit} statements a second for {lasted}."),
        retry: Retry::Useless("Send fewer statements a second on this connection."),
    }
}
