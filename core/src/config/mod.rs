//! Budgets, rules and custom metrics, and the reading of them from text as people type it.
//!
//! This runs in the postmaster, so no input may make it panic, recurse or take more than linear time.

mod budget;
mod command;
mod custom_metric;
mod document;
mod encoding;
mod error;
mod fields;
mod json;
mod model;
mod rule;
pub mod throttles;
mod value;

pub use document::{
    parse_budgets, parse_custom_metrics, parse_policy_file, parse_rules, parse_throttles,
};
pub use error::{ConfigError, MAX_PROBLEMS, nearest};
pub use model::*;
