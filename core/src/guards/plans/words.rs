//! The sentences of the log and of incidents.

use super::entry::{PlanNews, PlanSummary};
use super::states::{PlanChange, PlanState};
use super::statistics::Unanalyzed;
use crate::base::time::{Nanos, describe};

/// What happened, what the guard did, and what the operator can do.
#[derive(Debug, PartialEq)]
pub struct PlanExplanation {
    pub summary: String,
    pub action: String,
    pub advice: String,
}

fn time(cost: Option<Nanos>) -> String {
    cost.map_or_else(|| "an unknown time".to_owned(), describe)
}

impl PlanSummary {
    pub fn explain(&self) -> PlanExplanation {
        let (id, usual) = (self.key.query_id, describe(self.usual_cost));
        let summary = format!(
            "The planner gave query {id} a plan that takes {} of CPU, where its usual plan takes {usual}. \
             {}Usual plan: {}. New plan: {}.",
            time(self.regressed_cost),
            if self.analyzed.is_empty() { String::new() } else { format!("{} ", self.analyzed) },
            self.usual_plan,
            self.regressed_plan.as_deref().unwrap_or("not known"),
        );
        let action = match self.state {
            PlanState::Regressed => "Would have brought back the usual plan.".to_owned(),
            _ => format!("Brought back the usual plan, which now takes {}.", time(self.now_cost)),
        };
        let advice = format!(
            "Compare the estimated and actual rows in EXPLAIN ANALYZE, and mend the estimate with ANALYZE, a \
             higher statistics target or CREATE STATISTICS. To keep the usual plan, call \
             traffic_control.pin_plan({id})."
        );
        PlanExplanation { summary, action, advice }
    }
}

impl PlanNews {
    /// What the guard did, to follow "the plans guard".
    pub fn deed(&self) -> String {
        let id = self.about.key.query_id;
        match self.change {
            PlanChange::Regressed => {
                format!("would have brought back the usual plan of query {id}")
            }
            PlanChange::Restored => format!("brought back the usual plan of query {id}"),
            PlanChange::Undone => {
                format!("left query {id} to the planner, since its usual plan was no better")
            }
            PlanChange::LetGo => {
                format!("left query {id} to the planner, whose plan is good again")
            }
            PlanChange::Dropped => {
                format!("forgot the usual plan of query {id}, which no longer fits")
            }
        }
    }

    pub fn detail(&self) -> String {
        match self.about.regressed_plan {
            Some(_) if self.change != PlanChange::LetGo => self.about.explain().summary,
            _ => format!("Usual plan: {}.", self.about.usual_plan),
        }
    }
}

impl Unanalyzed {
    pub fn deed(&self) -> String {
        format!(
            "{}analyzed table {}",
            if self.is_analyzed { "" } else { "would have " },
            self.name.as_str()
        )
    }

    pub fn explain(&self) -> PlanExplanation {
        let (id, name) = (self.query_id, self.name.as_str());
        PlanExplanation {
            summary: format!(
                "Query {id} is slow and frequent, and reads table {name}, which has rows and no statistics."
            ),
            action: format!("The guard {}.", self.deed()),
            advice: "After a restore or pg_upgrade, run vacuumdb --all --analyze-in-stages."
                .to_owned(),
        }
    }
}
