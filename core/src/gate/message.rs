//! The words that explain an objection.

use super::{Cause, Circumstance, Objection};
use crate::config::Unit;
use crate::policy::{LiveBudget, Policy};
use crate::time::{MILLISECOND, Nanos, describe, rounded};

#[derive(Debug, PartialEq)]
pub struct Message {
    pub text: String,
    pub detail: String,
    pub hint: String,
}

impl Objection {
    pub fn message(&self, policy: &Policy, key: Option<&str>) -> Message {
        let budget = &policy.budgets[self.budget];
        let (name, reason) = (&budget.spec.name, self.cause.reason(budget));
        let near = match self.circumstance {
            Circumstance::Near => "warning_threshold of ",
            _ => "",
        };
        let mut detail = numbers(self.cause, budget);
        detail += &circumstance(self.circumstance, budget);
        if let Some(key) = key {
            let shown = &key[..key.floor_char_boundary(100)];
            detail += &format!(" The bucket is that of {shown:?}.");
        }
        Message {
            text: format!("Traffic Control: budget \"{name}\" exceeded {near}{reason}"),
            detail,
            hint: self.hint(budget, policy),
        }
    }

    fn hint(&self, budget: &LiveBudget, policy: &Policy) -> String {
        let retry_after = (self.cause).retry_after(budget, policy.settings.sample_interval);
        let fixed = match (self.cause, retry_after) {
            _ if self.circumstance == Circumstance::Near => {
                "The statement runs. Past the limit, it would not."
            }
            (Cause::Concurrency { .. }, _) => "Retry when one of them has finished.",
            (_, Some(0)) => "Retry at once.",
            (_, Some(wait)) => return format!("Retry in {}.", describe(wait.max(MILLISECOND))),
            (Cause::CancelAfter { .. }, _) => {
                "Retrying will not help unless the statement gets faster. \
                 A CALL or DO may have committed part of its work."
            }
            (Cause::Throttled { .. }, _) => "Send fewer statements a second on this connection.",
            (Cause::PerQueryLimit { .. } | Cause::NeverFits { .. }, _) => {
                "Retrying will not help: make the statement cheaper, or raise the limit."
            }
            _ => "Retrying will not help until the budget is changed.",
        };
        fixed.to_owned()
    }
}

fn in_unit(value: f64, unit: Unit) -> String {
    match unit {
        Unit::Millis => describe((value * MILLISECOND as f64) as Nanos),
        Unit::Percent => format!("{}%", rounded(value)),
        Unit::Number => rounded(value).to_string(),
    }
}

fn statements(count: u32) -> String {
    match count {
        1 => "1 statement is".to_owned(),
        _ => format!("{count} statements are"),
    }
}

fn numbers(cause: Cause, budget: &LiveBudget) -> String {
    let (spec, reason) = (&budget.spec, cause.reason(budget));
    let limit = cause.threshold(budget).unwrap_or_default();
    let time_limit = in_unit(limit, Unit::Millis);
    let unit = |at: u8| budget.thresholds[usize::from(at)].metric.unit();
    match cause {
        Cause::Closed(key) => format!("{key} is 0, which refuses everything."),
        Cause::RejectPercent => format!("{limit}% of statements are refused at random."),
        Cause::Unhealthy { threshold, reading, age } => {
            let show = |value: f64| in_unit(value, unit(threshold));
            let mut value = show(reading.value);
            if reading.projected > reading.value {
                value += &format!(", with a backlog that needs {}", show(reading.projected));
            }
            let (limit, age) = (show(limit), describe(age));
            format!("{reason} is {value}; the threshold is {limit}; the sample is {age} old.")
        }
        Cause::Stale { threshold, age } => {
            let limit = in_unit(limit, unit(threshold));
            let last = age.map_or("it has not been sampled".to_owned(), |age| {
                format!("the last attempt at a sample is {} old", describe(age))
            });
            format!("{reason} is stale and on_stale is refuse; the threshold is {limit}; {last}.")
        }
        Cause::PerQueryLimit { estimate } => {
            format!("Estimated {}; the limit is {time_limit}.", describe(estimate))
        }
        Cause::NeverFits { estimate } => {
            format!("Estimated {}; the burst limit is {time_limit}.", describe(estimate))
        }
        Cause::Concurrency { running } => {
            format!("{} running; the limit is {limit}.", statements(running))
        }
        Cause::Share { estimate, debt } => {
            let (estimate, debt) = (describe(estimate), describe(debt));
            format!("Estimated {estimate}; {debt} of the {time_limit} burst limit is in use.")
        }
        Cause::Behind { waiting, .. } => format!("{} in the queue.", statements(waiting)),
        Cause::CancelAfter { ran } => {
            let limit = describe(spec.cancel_after);
            format!("The statement ran for {}; the limit is {limit}.", describe(ran))
        }
        Cause::Throttled { lasted } => format!(
            "This connection has been over {limit} statements a second for {}.",
            describe(lasted)
        ),
    }
}

fn circumstance(circumstance: Circumstance, budget: &LiveBudget) -> String {
    match circumstance {
        Circumstance::None => String::new(),
        Circumstance::Near => {
            let percent = budget.spec.warning_threshold.unwrap_or_default();
            format!(" Warnings start at {percent}% of that.")
        }
        Circumstance::WaitedOut(waited) => format!(" Waited {} (max_wait).", describe(waited)),
        Circumstance::QueueFull => " The queue is full (max_waiting).".to_owned(),
        Circumstance::BlockedOthers(waited) => format!(
            " Stopped waiting after {}, so as not to hold up another process.",
            describe(waited)
        ),
        Circumstance::CannotWait => {
            " A statement does not wait for this metric, since its snapshot could keep it high."
                .to_owned()
        }
        Circumstance::Probed => " It ran as a probe, and was stopped at the limit.".to_owned(),
        Circumstance::Disconnected => " That is past throttling_duration.".to_owned(),
    }
}
