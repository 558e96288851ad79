//! Budgets, rules and custom metrics, and the reading of them from text as people type it.

mod model;

pub use model::*;
