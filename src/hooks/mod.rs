//! Where Postgres calls us.
//!
//! Errors of the statement itself jump straight through these frames, which is why none of them owns
//! anything to drop, and why a client sees the very error that Postgres raised. The transaction's
//! abort then settles the statement.
//!
//! Postgres empties the CPU's caches between one hook and the next, so a hook costs what it touches.
//! The sections named `every_statement` keep the code and data on that path on a few pages.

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
