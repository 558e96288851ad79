//! Why a statement is stopped or warned for what it holds, and the words for that.

use super::Holdable;
use super::choice::Bound;
use crate::base::ids::BudgetId;
use crate::base::size::{Bytes, describe};
use crate::budgets::limits::{Explanation, Retry};
use crate::decisions::{Decision, Verb};
use crate::guards::Client;
use crate::policy::config::Mode;

/// A limit was passed, and a statement or a connection was chosen for it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Overuse {
    /// `None` for a guard.
    pub budget: Option<BudgetId>,
    /// By the one that was chosen, and by all that share the limit.
    pub held: Bytes,
    pub total: Bytes,
    pub bound: Bound,
}

impl Overuse {
    /// Stops the client's statement, or warns it.
    pub fn stop<R: Holdable>(self, client: &mut Client, mode: Mode) {
        let detail = format!(
            "The statement held {} of {}. {}",
            describe(self.held),
            R::WORDS[0],
            self.in_words::<R>()
        );
        let (policy, (value, threshold)) = (client.policy, self.figures());
        if self.budget.is_none() {
            let stop = Decision::by_guard(R::GUARD, mode, Verb::Stop);
            self.decide::<R>(client, stop.explained(detail, self.hint()));
        } else if let Some(at) = policy.budgets.iter().position(|it| Some(it.id) == self.budget) {
            let (value, threshold, retry) =
                (Some(value), Some(threshold), Retry::Later(self.hint()));
            let why = Explanation { reason: R::BUDGET_KEY, value, threshold, detail, retry };
            client.decide(
                why.decide(policy, at, client.claims.key(at), mode, Verb::Stop).with_code(R::CODE),
            );
        }
    }

    /// Gives a guard's decision its figures and its SQLSTATE, and carries it out.
    pub fn decide<R: Holdable>(self, client: &mut Client, decision: Decision) {
        let (value, threshold) = self.figures();
        client.decide(decision.measured(value, threshold).with_code(R::CODE));
    }

    fn figures(self) -> (f64, f64) {
        match self.bound {
            Bound::Total(limit) => (self.total as f64, limit as f64),
            Bound::Room(room) => (room.free as f64, room.reserve as f64),
        }
    }

    pub fn in_words<R: Holdable>(self) -> String {
        let ([_, place, floor], total) = (R::WORDS, describe(self.total));
        match (self.bound, self.budget) {
            (Bound::Total(limit), Some(_)) => {
                format!("Its bucket's statements held {total}; the limit is {}.", describe(limit))
            }
            (Bound::Total(limit), None) => {
                format!("All statements held {total}; memory_limit is {}.", describe(limit))
            }
            (Bound::Room(room), _) => {
                let [free, reserve] = [room.free, room.reserve].map(describe);
                format!("{place} had {free} free; {floor} is {reserve}.")
            }
        }
    }

    pub fn hint(self) -> &'static str {
        match self.bound {
            Bound::Total(limit) if self.held > limit => {
                "Retrying will not help: make the statement need less, or raise the limit. \
                 A CALL or DO may have committed part of its work."
            }
            _ => {
                "Retry when fewer large statements are running, or make this one need less. \
                 A CALL or DO may have committed part of its work."
            }
        }
    }
}
