//! A budget's objection to a statement, and the message that tells of it.

use super::{Cause, Explanation, Retry};
use crate::base::time::{MILLISECOND, Nanos, describe};
use crate::decisions::{Decider, Decision, Verb};
use crate::policy::config::Mode;
use crate::policy::{LiveBudget, Policy};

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
        Self { budget, cause, circumstance: Circumstance::None }
    }

    pub fn given(self, circumstance: Circumstance) -> Self {
        Self { circumstance, ..self }
    }

    /// `key` is the bucket's value for the budget's `each`.
    pub fn decide(&self, policy: &Policy, key: Option<&str>, mode: Mode, verb: Verb) -> Decision {
        let budget = &policy.budgets[self.budget];
        let mut why = self.cause.explain(budget);
        why.detail += &self.circumstance.in_words(budget);
        let mut decision = why.decide(policy, self.budget, key, mode, verb);
        if self.circumstance == Circumstance::Near {
            let (name, reason, message) =
                (&budget.spec.name, &decision.reason, &mut decision.message);
            message.text = format!(
                "Traffic Control: budget \"{name}\" exceeded warning_threshold of {reason}"
            );
            "The statement runs. Past the limit, it would not.".clone_into(&mut message.hint);
        }
        decision
    }
}

impl Explanation<'_> {
    /// The decision of the budget at this position in the policy.
    pub fn decide(
        self,
        policy: &Policy,
        budget: usize,
        key: Option<&str>,
        mode: Mode,
        verb: Verb,
    ) -> Decision {
        let (Self { reason, value, threshold, mut detail, retry }, budget) =
            (self, &policy.budgets[budget]);
        if let Some(key) = key {
            let shown = &key[..key.floor_char_boundary(100)];
            detail += &format!(" The bucket is that of {shown:?}.");
        }
        let retry_in = |wait: Nanos| format!("Retry in {}.", describe(wait.max(MILLISECOND)));
        let hint = match retry {
            Retry::After(0) => "Retry at once.".to_owned(),
            Retry::After(wait) => retry_in(wait),
            Retry::AtNextSample => retry_in(policy.settings.sample_interval),
            Retry::Later(advice) | Retry::Useless(advice) => advice.to_owned(),
        };
        let name = &budget.spec.name;
        let text = format!("Traffic Control: budget \"{name}\" exceeded {reason}");
        let by = Decider::Budget { id: budget.id, name: name.clone(), key: key.map(str::to_owned) };
        Decision {
            value,
            threshold,
            ..Decision::new(by, mode, verb, reason, text).explained(detail, hint)
        }
    }
}

impl Circumstance {
    fn in_words(self, budget: &LiveBudget) -> String {
        match self {
            Self::None => String::new(),
            Self::Near => {
                let percent = budget.spec.warning_threshold.unwrap_or_default();
                format!(" Warnings start at {percent}% of that.")
            }
            Self::WaitedOut(waited) => format!(" Waited {} (max_wait).", describe(waited)),
            Self::QueueFull => " The queue is full (max_waiting).".to_owned(),
            Self::BlockedOthers(waited) => format!(
                " Stopped waiting after {}, so as not to hold up another process.",
                describe(waited)
            ),
            Self::CannotWait => {
                " A statement does not wait for this metric, since its snapshot could keep it high."
                    .to_owned()
            }
            Self::Probed => " It ran as a probe, and was stopped at the limit.".to_owned(),
            Self::Disconnected => " That is past throttling_duration.".to_owned(),
        }
    }
}
