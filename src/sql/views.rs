//! The rows of the views.

use crate::call::{Call, Reader, row};
use crate::pg::clock;
use crate::pg::report::Fallible;
use pgrx::pg_sys::Datum;
use serde_json::Value;
use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::VariantArray;
use traffic_control_core::base::time::{MILLISECOND, Nanos, as_millis, iso_8601};
use traffic_control_core::decisions::Outcome;
use traffic_control_core::policy::GuardName;

pub fn budgets(call: &Call) -> Fallible<Datum> {
    let (policy, shared) = (call.policy(), &call.segment.shared);
    let mut users: HashMap<_, (u32, u32)> = HashMap::new();
    for listed in shared.budgets.buckets.list(&policy) {
        let (here, (running, waiting)) =
            (listed.bucket.users(), users.entry(listed.budget.id).or_default());
        *running += here.running();
        *waiting += here.waiting();
    }
    let counters = &shared.budgets.counters;
    call.return_rows(policy.budgets.iter().filter_map(|budget| {
        let (spec, outcomes) = (&budget.spec, counters.of_budget(budget.id)?);
        let (running, waiting) = users.get(&budget.id).copied().unwrap_or_default();
        let mut row = row! {
            name: spec.name,
            burst_limit_ms: budget.burst.map(as_millis),
            running: running,
            waiting: waiting,
            admitted: counters.admitted(budget.id),
            refused: outcomes.get(Outcome::Refused),
            warned: outcomes.get(Outcome::Warned),
            cancelled: outcomes.get(Outcome::Cancelled),
            admitted_over_limit: outcomes.admitted_over_limit.load(Relaxed),
            used_ms: counters.used_millis(budget.id),
            waited_ms: outcomes.waited_micros.load(Relaxed) as f64 / 1000.0,
            paused: outcomes.get(Outcome::Paused),
            paused_ms: outcomes.paused_micros.load(Relaxed) as f64 / 1000.0,
            source: budget.source.name(),
            problem: budget.problem,
        };
        row.extend(spec.columns().into_iter().map(|(column, value)| match value {
            Value::String(text) => (column, Some(text)),
            value => (column, (!value.is_null()).then(|| value.to_string())),
        }));
        Some(row)
    }))
}

pub fn buckets(call: &Call) -> Fallible<Datum> {
    let policy = call.policy();
    call.return_rows(call.segment.shared.budgets.buckets.list(&policy).map(|listed| {
        let (budget, users, now) = (listed.budget, listed.bucket.users(), clock::now());
        row! {
            budget: budget.spec.name,
            key: listed.key(),
            debt_ms: as_millis(budget.debt(listed.bucket, now)),
            burst_limit_ms: budget.burst.map(as_millis),
            empty_in_ms: match budget.empty_in(listed.bucket, now) {
                Nanos::MAX => f64::INFINITY,
                time => as_millis(time),
            },
            running: users.running(),
            waiting: users.waiting(),
        }
    }))
}

pub fn patterns(call: &Call) -> Fallible<Datum> {
    let reader = Reader::new();
    call.return_rows(call.segment.shared.budgets.model.patterns.list().map(|pattern| {
        let (key, averages) = (pattern.key(), pattern.averages());
        let cpu_ms = averages.cpu / MILLISECOND as f64;
        let plan_cost = Some(averages.plan_cost).filter(|&cost| cost > 0.0);
        row! {
            user_id: key.user,
            database_id: key.database,
            query_id: (!key.by_text).then_some(key.query_id),
            calls: averages.calls,
            avg_cpu_ms: cpu_ms,
            avg_wall_ms: averages.wall / MILLISECOND as f64,
            avg_plan_cost: plan_cost,
            k: plan_cost.map(|cost| cpu_ms / cost),
            query: reader.see(&call.segment.shared.budgets.model.patterns.query_of(pattern)),
        }
    }))
}

pub fn metrics(call: &Call) -> Fallible<Datum> {
    let (policy, board) = (call.policy(), &call.segment.shared.budgets.health);
    let in_use = policy.metrics_in_use();
    call.return_rows(policy.known_metrics().filter(|(_, metric)| in_use.contains(metric)).map(
        |(name, metric)| {
            let sample = board.latest(metric);
            let reading = sample.and_then(|sample| sample.reading);
            let fresh = sample
                .and_then(|sample| sample.fresh(clock::now(), policy.settings.sample_interval));
            row! {
                name: name,
                value: reading.map(|reading| reading.value),
                projected: reading.map(|reading| reading.worst()),
                sampled_at: sample.and_then(|sample| iso_8601(clock::date_of(sample.at))),
                stale: fresh.is_none(),
                error: board.error(metric).or_else(|| crate::workers::sampler::why_unsampled(call.segment)),
            }
        },
    ))
}

pub fn guards(call: &Call) -> Fallible<Datum> {
    let (policy, counters) = (call.policy(), call.segment.shared.decisions.counters);
    call.return_rows(GuardName::VARIANTS.iter().map(|&guard| {
        let tally = counters.of_guard(guard);
        row! {
            guard: guard.to_string(),
            mode: policy.settings.protect.mode(guard).name(),
            actions: tally.actions(),
            warned: tally.get(Outcome::Warned),
            last_at: Some(tally.last_at.load(Relaxed)).filter(|&at| at != 0).and_then(iso_8601),
        }
    }))
}

pub fn events(call: &Call) -> Fallible<Datum> {
    let events = call.segment.shared.decisions.events.with(|events| events.oldest_first());
    let reader = Reader::new();
    call.return_rows(events.iter().map(|event| {
        row! {
            at: iso_8601(event.at),
            pid: event.pid,
            budget: Some(event.budget.as_str()).filter(|name| !name.is_empty()),
            key: event.keyed.then(|| event.key.as_str()),
            outcome: <&str>::from(event.outcome),
            reason: event.reason.as_str(),
            value: event.value,
            threshold: event.threshold,
            username: event.username.as_str(),
            query_id: Some(event.query_id).filter(|&id| id != 0),
            tags: event.tags.as_str(),
            application_name: event.application_name.as_str(),
            database: event.database.as_str(),
            query: reader.see(&event.query),
        }
    }))
}

pub fn event_counts(call: &Call) -> Fallible<Datum> {
    let (policy, counts) =
        (call.policy(), call.segment.shared.decisions.events.with(|it| it.counts.list()));
    call.return_rows(counts.iter().filter_map(|counted| {
        let budget = Some(counted.budget.as_str()).filter(|name| !name.is_empty());
        budget.is_none_or(|name| policy.position_of(name).is_some()).then(|| {
            row! {
                budget: budget,
                outcome: <&str>::from(counted.outcome),
                reason: counted.reason.as_str(),
                events: counted.count,
                last_at: iso_8601(counted.last_at),
            }
        })
    }))
}
