//! Where Postgres calls us.
//!
//! Errors of the statement itself jump straight through these frames, which is why none of them owns
//! anything to drop, and why a client sees the very error that Postgres raised. The transaction's
//! abort then settles the statement.

mod executor;
mod log;
mod planner;
mod query_ids;
mod transaction;
mod utility;

pub use query_ids::after_all_preloads;

pub fn install() {
    planner::install();
    executor::install();
    utility::install();
    transaction::install();
    log::install();
    crate::driver::checkpoint::install();
}
