//! All that is remembered about one query.

use super::controller::PlanController;
use super::outline::{Outline, Packed, PlanId};
use super::states::{PlanChange, PlanState};
use crate::base::hash::stable_hash;
use crate::base::text::{Query, Text};
use crate::base::time::{MINUTE, Nanos, SECOND};
use bytemuck::Zeroable;
use serde::{Deserialize, Serialize};

/// Three such texts fit in an incident's summary.
const TEXT_BYTES: usize = 288;
/// A query that has not run for this long gives its place to another.
const STALE: Nanos = 10 * MINUTE;

/// Runs with the same key can use each other's plans. Row-level security makes the role a part of it.
#[derive(Clone, Copy, Debug, Hash, PartialEq, Zeroable, Serialize, Deserialize)]
pub struct QueryKey {
    pub database: u32,
    pub role: u32,
    pub query_id: i64,
    /// The hash of the tables, their aliases, and the session's `enable_*` settings.
    context: u64,
}

impl QueryKey {
    /// `outline` is of any of its plans. A query id leaves out the aliases, or from Postgres 18 the schemas.
    pub fn new(database: u32, role: u32, query_id: i64, settings: u32, outline: &Outline) -> Self {
        let mut items: Vec<_> = outline.scans.iter().map(|it| it.item).collect();
        items.dedup();
        Self { database, role, query_id, context: stable_hash(&(settings, items)) }
    }

    /// Never zero.
    pub fn identity(&self) -> u64 {
        stable_hash(self).max(1)
    }
}

/// What a backend hands over when a plan becomes the usual one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UsualPlan {
    pub outline: Outline,
    pub text: String,
    pub query: String,
    pub username: String,
    pub database: String,
}

#[derive(Clone, Copy, Zeroable)]
pub struct QueryEntry {
    pub(super) key: QueryKey,
    pub(super) controller: PlanController,
    pub(super) outline: Packed,
    pub(super) usual_text: Text<TEXT_BYTES>,
    pub(super) query: Query,
    pub(super) username: Text<64>,
    pub(super) database: Text<64>,
    /// The rival that was last found far worse.
    pub(super) regressed: PlanId,
    pub(super) regressed_text: Text<TEXT_BYTES>,
    /// When its tables were last analyzed, as of then. Empty until a backend has looked.
    pub(super) analyzed: Text<TEXT_BYTES>,
    /// The state as of `since`.
    state: u8,
    pub(super) since: Nanos,
}

/// A row of the `plans` view, and the facts of an incident.
#[derive(Clone)]
pub struct PlanSummary {
    pub key: QueryKey,
    pub query: Query,
    pub username: String,
    pub database: String,
    pub state: PlanState,
    pub since: Nanos,
    pub usual_cost: Nanos,
    pub usual_plan: String,
    pub regressed_cost: Option<Nanos>,
    pub regressed_plan: Option<String>,
    pub now_cost: Option<Nanos>,
    pub analyzed: String,
}

#[derive(Clone)]
pub struct PlanNews {
    pub change: PlanChange,
    pub about: PlanSummary,
}

impl QueryEntry {
    pub(super) fn new(key: QueryKey) -> Self {
        Self { key, ..Self::zeroed() }
    }

    /// Returns false if the outline is too large.
    pub(super) fn remember(&mut self, usual: &UsualPlan, now: Nanos) -> bool {
        let Some(outline) = Packed::new(&usual.outline) else { return false };
        (self.outline, self.usual_text) = (outline, Text::new(&usual.text));
        (self.username, self.database) = (Text::new(&usual.username), Text::new(&usual.database));
        self.query = Query::new(&usual.query, self.key.role);
        (self.regressed, self.since) = (0, now);
        true
    }

    pub(super) fn usual(&self) -> UsualPlan {
        UsualPlan {
            outline: self.outline.unpack(),
            text: self.usual_text.as_str().to_owned(),
            query: self.query.as_str().to_owned(),
            username: self.username.as_str().to_owned(),
            database: self.database.as_str().to_owned(),
        }
    }

    pub(super) fn note_state(&mut self, now: Nanos) {
        let state = self.controller.state(now) as u8;
        if std::mem::replace(&mut self.state, state) != state {
            self.since = now;
        }
    }

    /// What would be lost by evicting it. `None` if it must stay.
    pub(super) fn worth(&self, now: Nanos) -> Option<f64> {
        let (controller, idle) = (&self.controller, now - self.controller.last_run);
        match controller.has_learned() {
            _ if controller.is_pinned => None,
            true if idle < STALE || controller.bad_choice(now).is_some() => None,
            true => Some(256.0 + STALE as f64 / idle as f64),
            false if idle > 10 * SECOND => Some(0.0),
            false => Some(controller.steady_runs.into()),
        }
    }

    pub(super) fn summary(&self, now: Nanos) -> PlanSummary {
        let controller = &self.controller;
        let regressed = controller.rivals.iter().find(|it| it.id == self.regressed && it.id != 0);
        let replaced = regressed.filter(|it| it.replacement.runs > 0.0 && !controller.is_pinned);
        let state = controller.state(now);
        PlanSummary {
            key: self.key,
            query: self.query,
            username: self.username.as_str().to_owned(),
            database: self.database.as_str().to_owned(),
            state,
            since: self.since,
            usual_cost: controller.usual_cost(),
            usual_plan: self.usual_text.as_str().to_owned(),
            regressed_cost: regressed.map(|it| it.cpu.mean()),
            regressed_plan: regressed.map(|_| self.regressed_text.as_str().to_owned()),
            now_cost: match replaced {
                Some(it) if state == PlanState::Restored => Some(it.replacement.mean()),
                _ => controller.now_cost.typical(),
            },
            analyzed: self.analyzed.as_str().to_owned(),
        }
    }
}
