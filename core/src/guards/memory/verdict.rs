//! Why a statement is stopped or warned for what it holds, and the words for that.

use super::Resource;
use super::choice::Bound;
use crate::base::ids::BudgetId;
use crate::base::size::{Bytes, describe};
use crate::budgets::limits::{Explanation, Retry};
use crate::guards::{Action, Deed};
use crate::policy::GuardName;
use crate::policy::config::Mode;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Verdict {
    /// `None` for a guard.
    pub budget: Option<BudgetId>,
    pub resource: Resource,
    pub held: Bytes,
    /// Of all the statements under the limit.
    pub total: Bytes,
    pub bound: Bound,
}

impl Resource {
    pub fn guard(self) -> GuardName {
        match self {
            Self::Memory => GuardName::Memory,
            Self::Temp => GuardName::Disk,
        }
    }
}

impl Verdict {
    pub fn explain(self) -> Explanation<'static> {
        let (value, threshold) = self.figures();
        let (value, threshold) = (Some(value), Some(threshold));
        let retry = match self.bound {
            Bound::Total(limit) if self.held > limit => Retry::Useless(self.hint()),
            _ => Retry::Later(self.hint()),
        };
        Explanation { reason: self.resource.key(), value, threshold, detail: self.detail(), retry }
    }

    pub fn as_action(self, mode: Mode) -> Action {
        let (value, threshold) = self.figures();
        let (guard, detail, hint) = (self.resource.guard(), self.detail(), self.hint().to_owned());
        Action { guard, mode, deed: Deed::Stop, value, threshold, detail, hint }
    }

    /// For a connection that keeps `held` of memory between its statements.
    pub fn as_closing(self, mode: Mode) -> Action {
        let limit = match self.bound {
            Bound::Total(limit) => format!("memory_limit is {}.", describe(limit)),
            Bound::Room(_) => self.describe_limit(),
        };
        let kept = describe(self.held);
        let detail = format!("The connection kept {kept} of memory between statements. {limit}");
        let hint = "Close cursors, deallocate prepared statements, or give the pool's connections a shorter life.";
        Action { deed: Deed::Close, detail, hint: hint.to_owned(), ..self.as_action(mode) }
    }

    /// For a statement that is refused an allocation. `held` includes the request.
    pub fn as_refused_allocation(self) -> Action {
        let (needed, limit) = (describe(self.held), self.describe_limit());
        let detail = format!("The statement would have held {needed} of memory. {limit}");
        Action { detail, ..self.as_action(Mode::Enforce) }
    }

    fn figures(self) -> (f64, f64) {
        match self.bound {
            Bound::Total(limit) => (self.total as f64, limit as f64),
            Bound::Room(room) => (room.free as f64, room.reserve as f64),
        }
    }

    fn detail(self) -> String {
        let what = match self.resource {
            Resource::Memory => "memory",
            Resource::Temp => "temporary files",
        };
        format!("The statement held {} of {what}. {}", describe(self.held), self.describe_limit())
    }

    fn describe_limit(self) -> String {
        let total = describe(self.total);
        let (place, floor) = match self.resource {
            Resource::Memory => ("The machine or its control group", "the reserve"),
            Resource::Temp => ("Their file system", "min_free_disk"),
        };
        match (self.bound, self.budget) {
            (Bound::Total(limit), Some(_)) => {
                format!("Its bucket's statements held {total}; the limit is {}.", describe(limit))
            }
            (Bound::Total(limit), None) => {
                format!("All statements held {total}; memory_limit is {}.", describe(limit))
            }
            (Bound::Room(room), _) => {
                format!(
                    "{place} had {} free; {floor} is {}.",
                    describe(room.free),
                    describe(room.reserve)
                )
            }
        }
    }

    fn hint(self) -> &'static str {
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
