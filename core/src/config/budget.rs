//! One budget.

use super::error::{Parsed, excerpt};
use super::fields::{Fields, distinct_and_present};
use super::json::Json;
use super::model::{
    Budget, BuiltinMetric, Measure, Mode, OnStale, SessionThrottle, Threshold, Unit,
};
use super::value::{self, choice, count, duration, number, percentage, positive_duration};
use crate::time::{MILLISECOND, SECOND, as_millis};

pub(super) const KEYS: &[&str] = &[
    "name",
    "mode",
    "max_concurrency",
    "per_query_limit",
    "server_share",
    "burst_limit",
    "measure",
    "warning_threshold",
    "max_wait",
    "max_waiting",
    "refusal_delay",
    "cancel_after",
    "reject_percent",
    "session_throttle",
    "thresholds",
    "on_stale",
];
const SESSION_THROTTLE_KEYS: &[&str] =
    &["max_qps", "throttling_duration", "sampling_duration", "continuous_duration"];
/// Statements that sleep or wait can together use far more wall time than there are CPUs.
const MAX_WALL_SHARE: f64 = 100_000.0;
/// Keeps the spacing of statements, `1 / max_qps`, a duration that cannot overflow.
const MIN_QPS: f64 = 0.000_001;

pub(super) fn read(json: Json) -> Parsed<Budget> {
    let fields = Fields::read(json, KEYS)?;
    let default = Budget::named(&fields.required("name", value::name)?);
    let measure = fields.or("measure", measure, default.measure)?;
    let max_share = match measure {
        Measure::Cpu => 100.0,
        Measure::Wall => MAX_WALL_SHARE,
    };
    let budget = Budget {
        name: default.name,
        mode: fields.or("mode", mode, default.mode)?,
        max_concurrency: fields.optional("max_concurrency", count)?,
        per_query_limit: fields.optional("per_query_limit", duration)?,
        server_share: fields
            .optional("server_share", |json| value::percentage_up_to(json, max_share))?,
        burst_limit: fields.optional("burst_limit", duration)?,
        measure,
        warning_threshold: fields.optional("warning_threshold", percentage)?,
        max_wait: fields.or("max_wait", duration, default.max_wait)?,
        max_waiting: fields.optional("max_waiting", count)?,
        refusal_delay: fields.or("refusal_delay", duration, default.refusal_delay)?,
        cancel_after: fields.or("cancel_after", duration, default.cancel_after)?,
        reject_percent: fields.or("reject_percent", percentage, default.reject_percent)?,
        session_throttle: fields.optional("session_throttle", session_throttle)?,
        thresholds: fields.or("thresholds", thresholds, default.thresholds)?,
        on_stale: fields.or("on_stale", on_stale, default.on_stale)?,
    };
    if budget.burst_limit.is_some() && budget.server_share.is_none() {
        return Err(
            "burst_limit: needs server_share, the rate at which the bucket drains".to_owned()
        );
    }
    Ok(budget)
}

fn mode(json: Json) -> Parsed<Mode> {
    choice(json, &[Mode::Warn, Mode::Enforce, Mode::Off], Mode::name)
}

fn measure(json: Json) -> Parsed<Measure> {
    choice(json, &[Measure::Cpu, Measure::Wall], Measure::name)
}

fn on_stale(json: Json) -> Parsed<OnStale> {
    choice(json, &[OnStale::Allow, OnStale::Refuse], OnStale::name)
}

fn session_throttle(json: Json) -> Parsed<SessionThrottle> {
    let fields = Fields::read(json, SESSION_THROTTLE_KEYS)?;
    Ok(SessionThrottle {
        max_qps: fields.required("max_qps", |json| number(json, MIN_QPS..=value::MAX_COUNT))?,
        throttling_duration: fields.optional("throttling_duration", duration)?,
        sampling_duration: fields.or("sampling_duration", positive_duration, 250 * MILLISECOND)?,
        continuous_duration: fields.or("continuous_duration", duration, 2 * SECOND)?,
    })
}

fn thresholds(json: Json) -> Parsed<Vec<Threshold>> {
    let mut members = json.members()?;
    for (metric, _) in &mut members {
        *metric = value::checked_name(metric.to_lowercase())?.into();
    }
    let members = distinct_and_present(members)?.into_iter();
    members
        .map(|(metric, json)| match threshold_limit(&metric, json) {
            Ok(limit) => Ok(Threshold { metric: metric.into_owned(), limit }),
            Err(cause) => Err(format!("{}: {cause}", excerpt(&metric))),
        })
        .collect()
}

fn threshold_limit(metric: &str, json: Json) -> Parsed<f64> {
    match BuiltinMetric::named(metric).map(BuiltinMetric::unit) {
        Some(Unit::Millis) => duration(json).map(as_millis),
        Some(Unit::Percent) => percentage(json),
        Some(Unit::Number) => number(json, 0.0..=f64::INFINITY),
        // Any unit will do, so that a misspelt built-in metric is reported for its name.
        None => number(json, f64::MIN..=f64::MAX).or_else(|cause| {
            let with_unit = duration(json).map(as_millis).or_else(|_| percentage(json));
            with_unit.map_err(|_| cause)
        }),
    }
}
