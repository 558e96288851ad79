//! `check` and `wait`, for jobs that ask before they work.

use crate::call::{Call, budget_named, row};
use crate::driver::{self, Connection};
use crate::pg::blocking::BlockingWatch;
use crate::pg::report::Fallible;
use crate::pg::{clock, process};
use pgrx::pg_sys::Datum;
use traffic_control_core::base::time::{MILLISECOND, Nanos, SECOND, as_millis};
use traffic_control_core::budgets::gate::Grant;
use traffic_control_core::budgets::limits::Cause;
use traffic_control_core::budgets::queue::Lack;
use traffic_control_core::policy::config::Mode;
use traffic_control_core::policy::{LiveBudget, Policy};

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
    estimate: Nanos,
) -> Result<(), Cause> {
    if !policy.settings.enabled || budget.spec.mode == Mode::Off {
        return Ok(());
    }
    let ask = |own: &Grant| call.gate(policy).consult(budget, key, estimate, own, clock::now());
    driver::peek(|it| ask(it.grant())).unwrap_or_else(|| ask(&Grant::default()))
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
    consult(call, policy, budget, key.as_deref(), 0)
}

pub fn check(call: &Call) -> Fallible<Datum> {
    let policy = call.policy();
    let budget = &policy.budgets[budget_named(&policy, call.text(0).as_deref())?];
    let cause = consult_by_key(call, &policy, budget, call.text(1).as_deref()).err();
    let why = cause.map(|cause| cause.explain(budget));
    let retry_after =
        why.as_ref().map_or(Some(0), |it| it.retry.after(policy.settings.sample_interval));
    Ok(call.return_row(&row! {
        ok: why.is_none(),
        reason: why.as_ref().map(|it| it.reason),
        value: why.as_ref().and_then(|it| it.value),
        threshold: why.as_ref().and_then(|it| it.threshold),
        retry_after_ms: retry_after.map(as_millis),
    }))
}

pub fn wait(call: &Call) -> Fallible<Datum> {
    let is_ok = poll(call)?;
    if driver::running_portal().is_none() {
        driver::quietly(Connection::discard_cpu);
    }
    Ok(is_ok.into())
}

fn poll(call: &Call) -> Fallible<bool> {
    let (name, key, began) = (call.text(0), call.text(2), clock::now());
    let deadline = call.interval(1).map_or(Nanos::MAX, |timeout| began + timeout);
    let (watch, mut was_unhealthy) = (BlockingWatch::begin(), false);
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
                        || watch.blocks_others()
                };
                if now >= deadline || (now - began >= PATIENCE && does_harm()) {
                    return Ok(false);
                }
                was_unhealthy |= matches!(cause.lack(), Some(Lack::Health(_)));
                if matches!(cause, Cause::Unhealthy { .. } | Cause::Stale { .. }) {
                    gate.restart_release(budget);
                }
                let wait = cause.explain(budget).retry.after(LONGEST_NAP).filter(|&wait| wait > 0);
                now.saturating_add(wait.unwrap_or(LONGEST_NAP))
            }
        };
        driver::sleep_held_back(retry_at.min(deadline).min(now + LONGEST_NAP))?;
    }
}
