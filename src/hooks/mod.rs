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

use crate::pg::report::{Fallible, contain};
use crate::statement;

pub fn install() {
    planner::install();
    executor::install();
    utility::install();
    transaction::install();
    log::install();
}

/// Runs our own code in a hook. After a fault in it, the statement goes on ungoverned.
///
/// # Safety
/// It may throw a refusal, so no frame between here and Postgres owns anything to drop.
#[inline]
unsafe fn shielded<T: Default>(body: impl FnOnce() -> Fallible<T>) -> T {
    match contain(body) {
        Ok(Ok(value)) => value,
        // SAFETY: the caller's promise.
        Ok(Err(thrown)) => unsafe { thrown.rethrow() },
        Err(fault) => {
            statement::recover(fault);
            T::default()
        }
    }
}

/// Runs our own code where an error would do harm: in a commit, an abort or an exit.
#[inline]
pub fn quietly(body: impl FnOnce()) {
    let body = || {
        body();
        Ok(())
    };
    match contain(body) {
        Ok(Ok(())) => {}
        Ok(Err(thrown)) => thrown.discard(),
        Err(fault) => statement::recover(fault),
    }
}
