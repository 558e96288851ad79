//! Budgets, rules and custom metrics, and the reading of them from text as people type it.
//!
//! This runs in the postmaster, so no input may make it panic, recurse or take more than linear time.

mod budget;
mod command;
mod comments;
mod condition;
mod custom_metric;
mod document;
mod encoding;
mod error;
mod fields;
mod file;
mod json;
mod model;
mod place;
mod rule;
pub mod throttles;
mod value;

pub use condition::{AnyOf, TableName, TextPattern};
pub use document::{parse_budgets, parse_custom_metrics, parse_rule, parse_rules, parse_throttles};
pub(crate) use error::suggestion;
pub use error::{ConfigError, FilePosition, MAX_PROBLEMS, Mistake, nearest, quoted};
pub use file::{EntryPlace, PolicyFile, parse_policy_file};
pub use model::*;
pub use rule::{description, null_conditions};
pub use value::{parse_percentage, parse_size};
