//! Answers the sampler's questions about this backend's locks, at a checkpoint.

use super::source::Source;
use super::state::{self, Connection};
use super::{obey, session};
use crate::pg::lock_waits;
use crate::pg::report::Fallible;

/// It may close the connection, or have the running statement cancelled.
#[inline]
pub fn answer_if_asked() -> Fallible<()> {
    if state::peek(Connection::is_asked_about_locks) != Some(true) {
        return Ok(());
    }
    if super::running_portal().is_none() {
        session::refresh_without_catalogs();
    }
    let moment = lock_waits::my_moment(|sql| Source { sql, ..Source::default() });
    obey::event(|it| it.answer_about_locks(&moment, lock_waits::all))
}
