//! One budget: its keys, how each is read, and how the `budgets` view shows it.

use super::error::{Parsed, excerpt};
use super::fields::{Fields, distinct_and_present};
use super::json::Json;
use super::model::{
    BuiltinMetric, Measure, Mode, OnStale, Overrun, Priority, SessionThrottle, Threshold, Unit,
};
use super::value::{self, choice, count, duration, number, percentage, positive_duration};
use crate::base::time::{MILLISECOND, Nanos, SECOND, as_millis};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

const SESSION_THROTTLE_KEYS: &[&str] =
    &["max_qps", "throttling_duration", "sampling_duration", "continuous_duration"];
/// Statements that sleep or wait can together use far more wall time than there are CPUs.
const MAX_WALL_SHARE: f64 = 100_000.0;
/// Keeps the spacing of statements, `1 / max_qps`, a duration that cannot overflow.
const MIN_QPS: f64 = 0.000_001;

/// Each line is `key: Type = default, reader => column: writer`.
macro_rules! keys {
    ($($(#[$doc:meta])* $key:ident: $type:ty = $default:expr, $read:expr => $column:ident: $show:expr;)*) => {
        /// `None` is unlimited. Percentages run from 0 to 100.
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        pub struct Budget {
            pub name: String,
            $($(#[$doc])* pub $key: $type,)*
            /// The percentages between 0 and 1 that were written without a `%`, each with its key.
            pub bare_fractions: Vec<(String, f64)>,
        }

        pub(super) const KEYS: &[&str] = &["name", $(stringify!($key)),*];

        impl Budget {
            /// A budget with every default: it warns, and limits nothing.
            pub fn named(name: &str) -> Self {
                Self { name: name.to_owned(), $($key: $default,)* bare_fractions: Vec::new() }
            }

            fn from_fields(fields: &Fields) -> Parsed<Self> {
                Ok(Self {
                    name: fields.required("name", value::name)?,
                    $($key: fields.optional(stringify!($key), $read)?.map_or($default, Into::into),)*
                    bare_fractions: bare_fractions(fields),
                })
            }

            /// Its keys, as columns of the `budgets` view.
            pub fn columns(&self) -> Vec<(&'static str, Value)> {
                let show = |value: Option<_>| value.unwrap_or(Value::Null);
                vec![$((stringify!($column), show(Option::from(self.$key.clone()).map($show).map(|it| json!(it)))),)*]
            }
        }
    };
}

keys! {
    mode: Mode = Mode::Warn, choice::<Mode> => mode: Mode::name;
    max_concurrency: Option<u32> = None, count => max_concurrency: same::<u32>;
    per_query_limit: Option<Nanos> = None, duration => per_query_limit_ms: as_millis;
    server_share: Option<f64> = None, wall_share => server_share: same::<f64>;
    burst_limit: Option<Nanos> = None, duration => burst_limit_ms: as_millis;
    measure: Measure = Measure::Cpu, choice::<Measure> => measure: Measure::name;
    warning_threshold: Option<f64> = None, percentage => warning_threshold: same::<f64>;
    /// Zero turns the queue off.
    max_wait: Nanos = 0, duration => max_wait_ms: as_millis;
    max_waiting: Option<u32> = None, count => max_waiting: same::<u32>;
    /// Zero refuses at once.
    refusal_delay: Nanos = 100 * MILLISECOND, duration => refusal_delay_ms: as_millis;
    /// Zero never cancels.
    cancel_after: Nanos = 0, duration => cancel_after_ms: as_millis;
    reject_percent: f64 = 0.0, percentage => reject_percent: same::<f64>;
    session_throttle: Option<SessionThrottle> = None, session_throttle => session_throttle: show_session_throttle;
    thresholds: Vec<Threshold> = Vec::new(), thresholds => thresholds: show_thresholds;
    on_stale: OnStale = OnStale::Allow, choice::<OnStale> => on_stale: OnStale::name;
    description: Option<String> = None, value::text => description: same::<String>;
    priority: Option<Priority> = None, priority => priority: Priority::name;
    overrun: Overrun = Overrun::Slow, choice::<Overrun> => overrun: Overrun::name;
    /// `wal_rate` and `read_rate` are in bytes a second.
    wal_rate: Option<i64> = None, value::rate => wal_rate: same::<i64>;
    read_rate: Option<i64> = None, value::rate => read_rate: same::<i64>;
    /// `max_memory` and `max_temp` are in bytes.
    max_memory: Option<i64> = None, value::size => max_memory: same::<i64>;
    max_temp: Option<i64> = None, value::size => max_temp: same::<i64>;
    /// Above zero.
    max_blocking: Option<Nanos> = None, unless_zero => max_blocking_ms: as_millis;
    /// Above zero.
    max_transaction_age: Option<Nanos> = None, unless_zero => max_transaction_age_ms: as_millis;
    max_connections: Option<u32> = None, count => max_connections: same::<u32>;
}

impl Budget {
    pub fn rates(&self) -> [Option<i64>; 2] {
        [self.wal_rate, self.read_rate]
    }

    /// The budget's own `priority`, or else `normal` if it slows statements to a share of the CPU.
    pub fn implied_priority(&self) -> Option<Priority> {
        let is_paced = self.server_share.is_some()
            && (self.measure, self.overrun) == (Measure::Cpu, Overrun::Slow);
        self.priority.or(is_paced.then_some(Priority::Normal))
    }
}

pub(super) fn read(json: Json) -> Parsed<Budget> {
    let fields = Fields::read(json, KEYS)?;
    if fields.optional("measure", choice)? != Some(Measure::Wall) {
        fields.optional("server_share", percentage)?;
    }
    let budget = Budget::from_fields(&fields)?;
    if budget.burst_limit.is_some() && budget.server_share.is_none() {
        return Err(
            "burst_limit: needs server_share, the rate at which the bucket drains".to_owned()
        );
    }
    Ok(budget)
}

fn bare_fractions(fields: &Fields) -> Vec<(String, f64)> {
    let thresholds = fields.get("thresholds").and_then(|it| it.members().ok()).unwrap_or_default();
    let is_percentage = |key: &str| {
        ["server_share", "warning_threshold", "reject_percent"].contains(&key)
            || BuiltinMetric::named(&key.to_lowercase())
                .is_some_and(|it| it.unit() == Unit::Percent)
    };
    let percentages = fields.members().iter().chain(&thresholds).filter(|it| is_percentage(&it.0));
    let numbers = percentages.filter_map(|(key, json)| Some((key, number(*json, 0.0..=1.0).ok()?)));
    numbers.filter(|(_, it)| it.fract() != 0.0).map(|(key, it)| (key.to_string(), it)).collect()
}

fn same<T>(value: T) -> T {
    value
}

fn unless_zero(json: Json) -> Parsed<Option<Nanos>> {
    Ok(Some(duration(json)?).filter(|&time| time > 0))
}

fn wall_share(json: Json) -> Parsed<f64> {
    value::percentage_up_to(json, MAX_WALL_SHARE)
}

fn show_session_throttle(throttle: SessionThrottle) -> Value {
    json!({
        "max_qps": throttle.max_qps,
        "throttling_duration_ms": throttle.throttling_duration.map(as_millis),
        "sampling_duration_ms": as_millis(throttle.sampling_duration),
        "continuous_duration_ms": as_millis(throttle.continuous_duration),
    })
}

fn show_thresholds(thresholds: Vec<Threshold>) -> Option<Value> {
    let is_empty = thresholds.is_empty();
    (!is_empty).then(|| thresholds.into_iter().map(|it| (it.metric, it.limit)).collect())
}

fn priority(json: Json) -> Parsed<Priority> {
    value::choice_of(json, &[Priority::High, Priority::Normal, Priority::Low])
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
        .map(|(metric, json)| {
            threshold(&metric, json).map_err(|cause| format!("{}: {cause}", excerpt(&metric)))
        })
        .collect()
}

fn threshold(metric: &str, json: Json) -> Parsed<Threshold> {
    let builtin = BuiltinMetric::named(metric);
    let (limit, is_for_custom_metric) = match builtin.map(|it| limit_in(it.unit(), json)) {
        None => (limit_in_any_unit(json)?, false),
        Some(Err(cause)) if builtin.is_some_and(BuiltinMetric::gives_up_its_name) => {
            (limit_in_any_unit(json).map_err(|_| cause)?, true)
        }
        Some(limit) => (limit?, false),
    };
    Ok(Threshold { metric: metric.to_owned(), limit, is_for_custom_metric })
}

fn limit_in(unit: Unit, json: Json) -> Parsed<f64> {
    let amount = || number(json, 0.0..=f64::INFINITY);
    match unit {
        Unit::Millis => duration(json).map(as_millis),
        Unit::Percent => percentage(json),
        Unit::Bytes => amount().or_else(|_| value::size(json).map(|bytes| bytes as f64)),
        Unit::Number => amount(),
    }
}

/// Any unit will do, so that a misspelt built-in metric is reported for its name.
fn limit_in_any_unit(json: Json) -> Parsed<f64> {
    number(json, f64::MIN..=f64::MAX).or_else(|cause| {
        let units = [Unit::Millis, Unit::Percent, Unit::Bytes];
        units.into_iter().find_map(|unit| limit_in(unit, json).ok()).ok_or(cause)
    })
}
