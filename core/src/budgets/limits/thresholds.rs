//! `thresholds` and `on_stale`: hold statements back while a health metric is too high.

use super::{Cause, Explanation, Retry, Situation};
use crate::base::time::{MILLISECOND, Nanos, describe, rounded};
use crate::measure::health::board::Reading;
use crate::policy::LiveBudget;
use crate::policy::config::{OnStale, Unit};

#[inline(always)]
pub(super) fn check(at: &Situation, note: &mut impl FnMut(Cause)) {
    if !at.budget.thresholds.is_empty() {
        for_each_above(*at, 1.0, note);
    }
}

pub(super) fn near(at: &Situation, percent: f64) -> Option<Cause> {
    let mut first = None;
    for_each_above(*at, percent / 100.0, &mut |cause| {
        first = first.or(matches!(cause, Cause::Unhealthy { .. }).then_some(cause));
    });
    first
}

/// The first metric in the way that would recover while a running statement stood still.
pub fn worth_a_pause(at: &Situation, on_standby: bool) -> Option<Cause> {
    let mut first = None;
    for_each_above(*at, 1.0, &mut |cause| {
        if let Cause::Unhealthy { threshold, .. } | Cause::Stale { threshold, .. } = cause
            && at.budget.thresholds[usize::from(threshold)].metric.recovers_in_a_pause(on_standby)
        {
            first.get_or_insert(cause);
        }
    });
    first
}

/// Notes the metrics that are above `fraction` of their thresholds, or stale where that refuses.
#[inline(never)]
fn for_each_above(at: Situation, fraction: f64, note: &mut dyn FnMut(Cause)) {
    let Situation { budget, now, sample_interval, .. } = at;
    for (limit, threshold) in budget.thresholds.iter().zip(0..=u8::MAX) {
        let sample = at.health.latest(limit.metric);
        let age = sample.map(|sample| (now - sample.at).max(0));
        let above = (sample.and_then(|sample| sample.at_least(now, sample_interval)))
            .filter(|reading| reading.worst() > limit.limit * fraction);
        if let Some((reading, age)) = above.zip(age) {
            note(Cause::Unhealthy { threshold, reading, age });
        } else if budget.spec.on_stale == OnStale::Refuse
            && sample.and_then(|it| it.fresh(now, sample_interval)).is_none()
        {
            note(Cause::Stale { threshold, age });
        }
    }
}

pub(super) fn explain_unhealthy(
    budget: &LiveBudget,
    threshold: u8,
    reading: Reading,
    age: Nanos,
) -> Explanation<'_> {
    explain(budget, threshold, Some(reading.worst()), |metric, limit, unit| {
        let mut value = in_unit(reading.value, unit);
        if reading.projected > reading.value {
            value += &format!(", with a backlog that needs {}", in_unit(reading.projected, unit));
        }
        let age = describe(age);
        format!("{metric} is {value}; the threshold is {limit}; the sample is {age} old.")
    })
}

pub(super) fn explain_stale(
    budget: &LiveBudget,
    threshold: u8,
    age: Option<Nanos>,
) -> Explanation<'_> {
    explain(budget, threshold, None, |metric, limit, _| {
        let last = age.map_or("it has not been sampled".to_owned(), |age| {
            format!("the last attempt at a sample is {} old", describe(age))
        });
        format!("{metric} is stale and on_stale is refuse; the threshold is {limit}; {last}.")
    })
}

fn explain(
    budget: &LiveBudget,
    threshold: u8,
    value: Option<f64>,
    detail: impl FnOnce(&str, String, Unit) -> String,
) -> Explanation<'_> {
    // A waiter may name a threshold of an earlier policy.
    let found = budget.thresholds.get(usize::from(threshold));
    let unit = found.map_or(Unit::Number, |it| it.metric.unit());
    let (reason, threshold) = (found.map_or("thresholds", |it| &it.name), found.map(|it| it.limit));
    let detail = detail(reason, in_unit(threshold.unwrap_or_default(), unit), unit);
    Explanation { reason, value, threshold, detail, retry: Retry::AtNextSample }
}

fn in_unit(value: f64, unit: Unit) -> String {
    match unit {
        Unit::Millis => describe((value * MILLISECOND as f64) as Nanos),
        Unit::Percent => format!("{}%", rounded(value)),
        Unit::Bytes => crate::base::size::describe(value as i64),
        Unit::Number => rounded(value).to_string(),
    }
}
