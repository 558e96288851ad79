//! The limits of a budget. Each has a file with its check and its words; `config::budget` has its key.

mod cancel_after;
mod max_blocking;
mod max_concurrency;
mod max_connections;
mod objection;
mod pace;
mod per_query_limit;
pub mod rates;
pub mod refusal_delay;
mod reject_percent;
pub mod server_share;
pub mod session_throttle;
pub mod thresholds;

pub use objection::{Circumstance, Objection};
pub use pace::Pace;

use super::queue::Lack;
use crate::base::time::{MILLISECOND, Nanos};
use crate::measure::health::board::{HealthBoard, Reading};
use crate::policy::LiveBudget;

/// All that a limit may look at: a statement, and one of its budgets.
#[derive(Clone, Copy)]
pub struct Situation<'a> {
    pub budget: &'a LiveBudget,
    /// In the budget's measure.
    pub estimate: Nanos,
    /// Differs from one statement to the next.
    pub dice: u64,
    pub running: u32,
    pub debt: Nanos,
    pub health: &'a HealthBoard,
    pub sample_interval: Nanos,
    pub now: Nanos,
}

impl Situation<'_> {
    /// Gives `note` each limit that is in the way, in the order in which they are reported.
    #[inline(always)]
    pub fn check(&self, mut note: impl FnMut(Cause)) {
        reject_percent::check(self, &mut note);
        thresholds::check(self, &mut note);
        per_query_limit::check(self, &mut note);
        max_concurrency::check(self, &mut note);
        server_share::check(self, &mut note);
    }

    /// For one that passed the check: until when a like one will, if there is a slot and share for it.
    pub fn passes_until(&self) -> Nanos {
        match self.budget {
            budget if budget.spec.reject_percent > 0.0 => Nanos::MIN,
            // Health is sampled far less often.
            budget if !budget.thresholds.is_empty() => self.now + MILLISECOND,
            _ => Nanos::MAX,
        }
    }

    /// The first limit of which an admitted statement uses `percent` or more. `running` counts it.
    pub fn near(&self, percent: f64) -> Option<Cause> {
        let reaches = |value: i64, limit: i64| value as f64 * 100.0 >= limit as f64 * percent;
        (thresholds::near(self, percent))
            .or_else(|| per_query_limit::near(self, reaches))
            .or_else(|| max_concurrency::near(self, reaches))
            .or_else(|| server_share::near(self, reaches))
    }
}

/// Why a budget objects to a statement.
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
    Connections {
        open: u32,
    },
    /// `waiter` is the pid of one that it keeps waiting.
    Blocking {
        waiter: i32,
        lasted: Nanos,
    },
    /// A running statement is past its estimate, in a bucket with this much debt.
    Overran {
        debt: Nanos,
    },
    Rate {
        rate: rates::Rate,
        debt: i64,
    },
    /// The connection is over `max_qps`, and has been for this long.
    Throttled {
        lasted: Nanos,
    },
}

/// A cause in words and numbers.
pub struct Explanation<'a> {
    /// The budget's key or the metric's name.
    pub reason: &'a str,
    /// What was measured, and what it was compared with, in the limit's unit; times in milliseconds.
    pub value: Option<f64>,
    pub threshold: Option<f64>,
    pub detail: String,
    pub retry: Retry,
}

#[derive(Clone, Copy)]
pub enum Retry {
    After(Nanos),
    AtNextSample,
    /// Nobody knows when. The text says what has to happen first.
    Later(&'static str),
    /// The text says what to do instead.
    Useless(&'static str),
}

impl Retry {
    const WOULD_PAUSE: Self = Self::Useless("Were the budget enforced, the statement would pause.");
    const UNTIL_CHANGED: Self =
        Self::Useless("Retrying will not help until the budget is changed.");
    const UNLESS_CHEAPER: Self =
        Self::Useless("Retrying will not help: make the statement cheaper, or raise the limit.");

    /// `None` if no retry is worth making.
    pub fn after(self, sample_interval: Nanos) -> Option<Nanos> {
        match self {
            Self::After(wait) => Some(wait),
            Self::AtNextSample => Some(sample_interval),
            Self::Later(_) => Some(UNKNOWN_WAIT),
            Self::Useless(_) => None,
        }
    }
}

const UNKNOWN_WAIT: Nanos = 50 * crate::base::time::MILLISECOND;

impl Cause {
    pub fn explain(self, budget: &LiveBudget) -> Explanation<'_> {
        match self {
            Self::Closed(key) => Explanation {
                reason: key,
                value: None,
                threshold: Some(0.0),
                detail: format!("{key} is 0, which refuses everything."),
                retry: Retry::UNTIL_CHANGED,
            },
            Self::RejectPercent => reject_percent::explain(budget),
            Self::Unhealthy { threshold, reading, age } => {
                thresholds::explain_unhealthy(budget, threshold, reading, age)
            }
            Self::Stale { threshold, age } => thresholds::explain_stale(budget, threshold, age),
            Self::PerQueryLimit { estimate } => per_query_limit::explain(budget, estimate),
            Self::Concurrency { running } => max_concurrency::explain(budget, running),
            Self::NeverFits { estimate } => server_share::explain_never_fits(budget, estimate),
            Self::Share { estimate, debt } => server_share::explain(budget, estimate, debt),
            Self::Behind { lack, waiting } => {
                let (of_the_first, retry) = match lack {
                    Lack::Slot => (Self::Concurrency { running: 0 }, Retry::After(UNKNOWN_WAIT)),
                    Lack::Capacity => {
                        (Self::Share { estimate: 0, debt: 0 }, Retry::After(UNKNOWN_WAIT))
                    }
                    Lack::Health(threshold) => {
                        (Self::Stale { threshold, age: None }, Retry::AtNextSample)
                    }
                };
                let detail = format!("{} in the queue.", statements(waiting));
                Explanation { value: None, detail, retry, ..of_the_first.explain(budget) }
            }
            Self::CancelAfter { ran } => cancel_after::explain(budget, ran),
            Self::Connections { open } => max_connections::explain(budget, open),
            Self::Blocking { waiter, lasted } => max_blocking::explain(budget, waiter, lasted),
            Self::Overran { debt } => server_share::explain_overrun(budget, debt),
            Self::Rate { rate, debt } => rate.explain(budget, debt),
            Self::Throttled { lasted } => session_throttle::explain(budget, lasted),
        }
    }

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
    pub fn limit_on_estimate(self, budget: &LiveBudget) -> Option<Nanos> {
        match self {
            Self::PerQueryLimit { .. } => budget.spec.per_query_limit,
            Self::NeverFits { .. } => budget.spec.burst_limit,
            _ => None,
        }
    }
}

fn statements(count: u32) -> String {
    match count {
        1 => "1 statement is".to_owned(),
        _ => format!("{count} statements are"),
    }
}
