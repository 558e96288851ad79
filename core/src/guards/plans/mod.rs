//! The `plans` guard: brings back a frequent query's usual plan when the planner turns to a far worse one.

mod controller;
mod costs;
mod entry;
mod file;
mod guard;
pub mod outline;
mod rival;
mod scramble;
mod states;
mod statistics;
mod table;
mod text;
mod words;

pub use entry::{PlanNews, PlanSummary, QueryKey, UsualPlan};
pub use file::BothClocks;
pub use guard::{PlansGuard, PlansHost};
pub use rival::PlanRun;
pub use states::{PlanChange, PlanState, RunReply};
pub use statistics::{StatisticsQueue, Unanalyzed};
pub use table::{MOST_QUERIES, Misfit, PlanAdvice, PlanFlags, PlanTable, StalePlans, Tended};
pub use text::OutlineNames;
pub use words::PlanExplanation;
