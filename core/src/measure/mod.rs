//! What statements are, what they use, and how healthy the server is.

pub mod activity;
pub mod description;
pub mod health;
pub mod lock_waits;
pub mod model;
pub mod process;
pub mod quiet;
pub mod resources;
pub mod rule_counts;
pub mod usage;
pub mod watch_board;
