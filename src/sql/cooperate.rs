//! `check` and `wait`, for jobs that ask before they work.

use super::call::{Call, budget_named, row};
use crate::pg::report::Fallible;
use crate::pg::{clock, process, sleep};
use crate::statement::{self, HeldBack, Lookout, session};
use pgrx::pg_sys::Datum;
use traffic_control_core::config::Mode;
use traffic_control_core::gate::{Cause, Needs};
use traffic_control_core::model::Cost;
use traffic_control_core::policy::{LiveBudget, Policy};
use traffic_control_core::shared::queue::Lack;
use traffic_control_core::time::{MILLISECOND, Nanos, SECOND, as_millis};

/// `wait` is in no queue, so nobody wakes it.
const LONGEST_NAP: Nanos = 50 * MILLISECOND;
/// How long `wait` goes on when the waiting itself may be doing harm.
const PATIENCE: Nanos = SECOND;

/// What the budget would say to a statement with this estimate, were it enforced.
pub fn consult(
    call: &Call,
    policy: &Policy,
    budget: &LiveBudget,
    key: Option<&str>,
    estimate: Cost,
) -> Result<(), Cause> {
    if !policy.settings.enabled || budget.spec.mode == Mode::Off {
        return Ok(());
    }
    let now = clock::now();
    let needs = Needs { estimate, dice: now as u64, on_standby: process::on_standby() };
    session::with(|session| call.gate(policy).consult(budget, key, &needs, &session.grant, now))
}

/// What the budget would say to the least of statements, with the key that a caller typed.
fn consult_by_key(
    call: &Call,
    policy: &Policy,
    budget: &LiveBudget,
    typed: Option<&str>,
) -> Result<(), Cause> {
    if budget.lapses_at.is_some_and(|date| clock::date() >= date) {
        return Ok(());
    }
    let key = typed.and_then(|typed| budget.key_for(typed));
    consult(call, policy, budget, key.as_deref(), Cost::default())
}

pub fn check(call: &Call) -> Fallible<Datum> {
    let policy = call.policy();
    let budget = &policy.budgets[budget_named(&policy, call.text(0).as_deref())?];
    let cause = consult_by_key(call, &policy, budget, call.text(1).as_deref()).err();
    let retry_after =
        cause.map_or(Some(0), |cause| cause.retry_after(budget, policy.settings.sample_interval));
    Ok(call.return_row(&row! {
        ok: cause.is_none(),
        reason: cause.map(|cause| cause.reason(budget)),
        value: cause.and_then(Cause::value),
        threshold: cause.and_then(|cause| cause.threshold(budget)),
        retry_after_ms: retry_after.map(as_millis),
    }))
}

pub fn wait(call: &Call) -> Fallible<Datum> {
    let is_ok = poll(call)?;
    if !statement::is_open() {
        statement::discard_cpu();
    }
    Ok(is_ok.into())
}

fn poll(call: &Call) -> Fallible<bool> {
    let (name, key, began) = (call.text(0), call.text(2), clock::now());
    let deadline = call.interval(1).map_or(Nanos::MAX, |timeout| began + timeout);
    let _held_back = HeldBack::begin();
    let (lookout, mut was_unhealthy) = (Lookout::new(began), false);
    loop {
        let policy = call.policy();
        let (gate, budget) =
            (call.gate(&policy), &policy.budgets[budget_named(&policy, name.as_deref())?]);
        let verdict = consult_by_key(call, &policy, budget, key.as_deref());
        let now = clock::now();
        let retry_at = match verdict {
            Ok(()) if !was_unhealthy || now >= deadline => return Ok(true),
            Ok(()) => match gate.pass_release(budget, now) {
                Ok(()) => return Ok(true),
                Err(turn) => turn,
            },
            Err(cause) => {
                let does_harm = || {
                    cause.is_held_up_by_waiters(budget, process::on_standby())
                        || lookout.blocks_others()
                };
                if now >= deadline || (now - began >= PATIENCE && does_harm()) {
                    return Ok(false);
                }
                was_unhealthy |= matches!(cause.lack(), Some(Lack::Health(_)));
                if matches!(cause, Cause::Unhealthy { .. } | Cause::Stale { .. }) {
                    gate.restart_release(budget);
                }
                now.saturating_add(
                    cause
                        .retry_after(budget, LONGEST_NAP)
                        .filter(|&wait| wait > 0)
                        .unwrap_or(LONGEST_NAP),
                )
            }
        };
        sleep::until(retry_at.min(deadline).min(now + LONGEST_NAP))?;
    }
}
