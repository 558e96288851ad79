//! Why a budget objects to a statement.

use crate::config::Budget;
use crate::health::board::Reading;
use crate::policy::LiveBudget;
use crate::shared::queue::Lack;
use crate::time::{Nanos, as_millis};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// The limit with this key is zero.
    Closed(&'static str),
    RejectPercent,
    Unhealthy {
        threshold: u8,
        reading: Reading,
        age: Nanos,
    },
    /// `age` is that of the last sample or failure, if there was one.
    Stale {
        threshold: u8,
        age: Option<Nanos>,
    },
    PerQueryLimit {
        estimate: Nanos,
    },
    Concurrency {
        running: u32,
    },
    /// The estimate is larger than the bucket.
    NeverFits {
        estimate: Nanos,
    },
    Share {
        estimate: Nanos,
        debt: Nanos,
    },
    /// Others wait, and the first of them lacks this.
    Behind {
        lack: Lack,
        waiting: u32,
    },
    CancelAfter {
        ran: Nanos,
    },
    /// The connection is over `max_qps`, and has been for this long.
    Throttled {
        lasted: Nanos,
    },
}

impl Cause {
    /// What the statement could wait for. `None` if waiting cannot help.
    pub fn lack(self) -> Option<Lack> {
        match self {
            Self::Unhealthy { threshold, .. } | Self::Stale { threshold, .. } => {
                Some(Lack::Health(threshold))
            }
            Self::Concurrency { .. } => Some(Lack::Slot),
            Self::Share { .. } => Some(Lack::Capacity),
            Self::Behind { lack, .. } => Some(lack),
            _ => None,
        }
    }

    /// Whether the snapshot of a waiting statement could be what keeps the metric high.
    pub fn is_held_up_by_waiters(self, budget: &LiveBudget, on_standby: bool) -> bool {
        let Some(Lack::Health(at)) = self.lack() else {
            return false;
        };
        let threshold = budget.thresholds.get(usize::from(at));
        threshold.is_some_and(|it| it.metric.is_held_up_by_waiters(on_standby))
    }

    /// The limit that the estimate alone exceeds, if that is the cause.
    pub fn limit_on_estimate(self, budget: &Budget) -> Option<Nanos> {
        match self {
            Self::PerQueryLimit { .. } => budget.per_query_limit,
            Self::NeverFits { .. } => budget.burst_limit,
            _ => None,
        }
    }

    /// The budget's key or the metric's name.
    pub fn reason(self, budget: &LiveBudget) -> &str {
        match (self, self.lack()) {
            (Self::Closed(key), _) => key,
            (_, Some(Lack::Slot)) => "max_concurrency",
            (_, Some(Lack::Capacity)) => "server_share",
            (_, Some(Lack::Health(at))) => {
                (budget.thresholds.get(usize::from(at))).map_or("thresholds", |it| &it.name)
            }
            (Self::RejectPercent, _) => "reject_percent",
            (Self::PerQueryLimit { .. }, _) => "per_query_limit",
            (Self::NeverFits { .. }, _) => "burst_limit",
            (Self::CancelAfter { .. }, _) => "cancel_after",
            _ => "session_throttle",
        }
    }

    /// What was measured, in the limit's unit; times in milliseconds.
    pub fn value(self) -> Option<f64> {
        match self {
            Self::Unhealthy { reading, .. } => Some(reading.worst()),
            Self::PerQueryLimit { estimate } | Self::NeverFits { estimate } => {
                Some(as_millis(estimate))
            }
            Self::Concurrency { running } => Some(running.into()),
            Self::Share { estimate, debt } => Some(as_millis(debt + estimate)),
            Self::CancelAfter { ran } => Some(as_millis(ran)),
            _ => None,
        }
    }

    /// What [`Self::value`] was compared with.
    pub fn threshold(self, budget: &LiveBudget) -> Option<f64> {
        let spec = &budget.spec;
        match (self, self.lack()) {
            (Self::Closed(_), _) => Some(0.0),
            (_, Some(Lack::Slot)) => spec.max_concurrency.map(f64::from),
            (_, Some(Lack::Capacity)) => budget.burst.map(as_millis),
            (_, Some(Lack::Health(at))) => Some(budget.thresholds.get(usize::from(at))?.limit),
            (Self::RejectPercent, _) => Some(spec.reject_percent),
            (Self::CancelAfter { .. }, _) => Some(as_millis(spec.cancel_after)),
            (Self::Throttled { .. }, _) => spec.session_throttle.map(|it| it.max_qps),
            _ => self.limit_on_estimate(spec).map(as_millis),
        }
    }

    /// When a retry is worth making. `None` if it is not.
    pub fn retry_after(self, budget: &LiveBudget, sample_interval: Nanos) -> Option<Nanos> {
        match (self, self.lack()) {
            (Self::Share { estimate, debt }, _) => {
                let excess = debt + estimate - budget.burst.unwrap_or(0);
                Some(budget.drain.time_to_drain(excess.min(debt)))
            }
            (Self::RejectPercent, _) => (budget.spec.reject_percent < 100.0).then_some(0),
            (_, Some(Lack::Health(_))) => Some(sample_interval),
            (_, Some(_)) => Some(UNKNOWN_WAIT),
            _ => None,
        }
    }
}

/// Nobody knows when a slot will be free.
const UNKNOWN_WAIT: Nanos = 50 * crate::time::MILLISECOND;

/// What else happened on the way to the objection.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Circumstance {
    #[default]
    None,
    /// Only `warning_threshold` was reached.
    Near,
    WaitedOut(Nanos),
    QueueFull,
    BlockedOthers(Nanos),
    /// Waiting could keep the metric high.
    CannotWait,
    /// It ran as a probe, and outran the limit.
    Probed,
    Disconnected,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Objection {
    /// The budget's position in the policy.
    pub budget: usize,
    pub cause: Cause,
    pub circumstance: Circumstance,
}

impl Objection {
    pub fn new(budget: usize, cause: Cause) -> Self {
        let circumstance = Circumstance::None;
        Self { budget, cause, circumstance }
    }

    pub fn given(self, circumstance: Circumstance) -> Self {
        Self { circumstance, ..self }
    }
}
