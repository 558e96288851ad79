//! The logic of traffic_control, free of Postgres. Time is always an argument.
//!
//! Each module imports only those listed before it, as `tests/structure.rs` checks.

pub mod base;

pub mod policy;

pub mod decisions;

pub mod measure;

pub mod budgets;

pub mod layout;

pub mod guards;

pub mod history;

pub mod statement;

pub mod watch;

pub use strum::VariantArray;
