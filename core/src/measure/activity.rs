//! What a backend shows of a statement that has lasted: to the `activity` view, and to the watch.

use super::resources::SharedUse;
use crate::base::ids::{BucketRef, BudgetId};
use crate::base::text::{AtomicText, QUERY_BYTES, Query, Text};
use crate::decisions::events::TAGS_BYTES;
use crate::decisions::harm::Culprit;
use crate::policy::config::{MAX_NAME_BYTES, Priority};
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU32, AtomicU64};

/// A statement's further budgets are not shown.
const MOST_BUDGETS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum State {
    Running,
    Queued,
    Paused,
}

#[derive(Zeroable)]
struct ShownBudget {
    budget: AtomicU64,
    bucket: AtomicU32,
    /// Zero without a bucket.
    identity: AtomicU64,
}

/// Only its backend writes it, and without a lock: a reader may see parts of two statements.
#[derive(Zeroable)]
pub struct Activity {
    /// The `since` of the statement that this describes.
    pub statement: AtomicI64,
    state: AtomicU8,
    priority: AtomicU8,
    /// Whether guards cover it.
    pub is_guarded: AtomicBool,
    pub used: SharedUse,
    pub paused: AtomicI64,
    pub query_id: AtomicI64,
    budget_count: AtomicU8,
    budgets: [ShownBudget; MOST_BUDGETS],
    pub reason: AtomicText<MAX_NAME_BYTES>,
    pub username: AtomicText<128>,
    pub database: AtomicText<128>,
    pub application_name: AtomicText<128>,
    pub tags: AtomicText<TAGS_BYTES>,
    query: AtomicText<QUERY_BYTES>,
    role: AtomicU32,
}

impl Activity {
    pub fn query(&self) -> Query {
        Query::new(&self.query.load(), self.role.load(Relaxed))
    }

    pub fn set_query(&self, query: &Query) {
        self.query.store("");
        self.role.store(query.role, Relaxed);
        self.query.store(query.as_str());
    }

    /// The statement's query as the cause of a harm.
    pub fn as_culprit(&self, pid: i32) -> Culprit {
        let rule = match self.query_id.load(Relaxed) {
            0 => String::new(),
            id => format!(r#"{{"query_id": {id}}}"#),
        };
        let [username, application_name] =
            [&self.username, &self.application_name].map(|it| Text::new(&it.load()));
        Culprit { rule: Text::new(&rule), query: self.query(), pid, username, application_name }
    }

    pub fn state(&self) -> State {
        [State::Running, State::Queued, State::Paused][usize::from(self.state.load(Relaxed))]
    }

    pub fn set_state(&self, state: State, reason: &str) {
        self.reason.store(reason);
        self.state.store(state as u8, Relaxed);
    }

    pub fn priority(&self) -> Option<Priority> {
        let at = usize::from(self.priority.load(Relaxed).checked_sub(1)?);
        Some([Priority::Low, Priority::Normal, Priority::High][at])
    }

    pub fn set_priority(&self, priority: Option<Priority>) {
        self.priority.store(priority.map_or(0, |it| it as u8 + 1), Relaxed);
    }

    pub fn budgets(&self) -> impl Iterator<Item = (BudgetId, Option<BucketRef>)> {
        self.budgets[..usize::from(self.budget_count.load(Relaxed))].iter().map(|it| {
            let bucket =
                BucketRef::new(it.bucket.load(Relaxed) as usize, it.identity.load(Relaxed));
            (BudgetId(it.budget.load(Relaxed)), bucket)
        })
    }

    pub fn set_budgets(&self, budgets: impl Iterator<Item = (BudgetId, Option<BucketRef>)>) {
        let mut count = 0;
        for (place, (budget, bucket)) in self.budgets.iter().zip(budgets) {
            let (index, identity) = bucket.map_or((0, 0), |it| (it.index, it.identity.get()));
            place.budget.store(budget.0, Relaxed);
            place.bucket.store(index, Relaxed);
            place.identity.store(identity, Relaxed);
            count += 1;
        }
        self.budget_count.store(count, Relaxed);
    }
}
