//! `wal_rate` and `read_rate`: bytes a second. They pause, and never refuse.

use super::{Explanation, Pace, Retry};
use crate::base::drain::Drain;
use crate::base::size;
use crate::measure::resources::Resource;
use crate::policy::LiveBudget;
use crate::policy::config::Budget;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rate {
    Wal,
    Read,
}

impl Rate {
    pub const ALL: [Self; 2] = [Self::Wal, Self::Read];

    pub fn key(self) -> &'static str {
        match self {
            Self::Wal => "wal_rate",
            Self::Read => "read_rate",
        }
    }

    pub fn resource(self) -> Resource {
        match self {
            Self::Wal => Resource::Wal,
            Self::Read => Resource::Read,
        }
    }

    /// In bytes a second, and so also the burst in bytes.
    pub fn limit(self, budget: &Budget) -> Option<i64> {
        budget.rates()[self as usize]
    }

    /// The rates that the budget has.
    pub fn of(budget: &LiveBudget) -> impl Iterator<Item = (Self, &Drain)> {
        let all = Self::ALL.into_iter().zip(&budget.rate_drains);
        all.filter(|(rate, _)| rate.limit(&budget.spec).is_some())
    }

    pub fn pace(self, budget: &LiveBudget, debt: i64, running: u32, used: i64) -> Option<Pace> {
        let excess = debt - self.limit(&budget.spec)?;
        Pace::new(&budget.rate_drains[self as usize], excess, running, used)
    }

    pub(super) fn explain(self, budget: &LiveBudget, debt: i64) -> Explanation<'_> {
        let limit = self.limit(&budget.spec).unwrap_or_default();
        let [ahead, rate] = [debt, limit].map(size::describe);
        Explanation {
            reason: self.key(),
            value: Some(debt as f64),
            threshold: Some(limit as f64),
            detail: format!("The bucket is {ahead} ahead of its rate of {rate} a second."),
            retry: Retry::WOULD_PAUSE,
        }
    }
}
