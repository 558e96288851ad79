//! Answers the sampler's questions about this backend's locks, at a checkpoint.

use super::source::Source;
use super::state::{self, Connection};
use super::{obey, session, step_aside};
use crate::pg::report::Fallible;
use crate::pg::{Local, bytes, compat, global, lock_waits, raw};
use pgrx::pg_sys::{CmdType, QueryDesc};
use std::cell::RefCell;
use traffic_control_core::guards::locks::LockingStatements;
use traffic_control_core::statement::Doing;

static LOCKING: Local<RefCell<LockingStatements>> = Local(RefCell::new(LockingStatements::NONE));

/// Remembers a `SELECT ... FOR UPDATE` or the like. For a plan that has row marks.
#[inline(never)]
pub fn note_row_locks(query: &QueryDesc) {
    if query.operation != CmdType::CMD_SELECT {
        return;
    }
    // SAFETY: a query has a plan and a text, and this backend has an entry.
    let (id, transaction, sent_at) = unsafe {
        let transaction = compat::local_transaction_of(global!(MyProc));
        let query_id = compat::query_id(&*query.plannedstmt);
        let id = LockingStatements::id(query_id, || bytes(query.sourceText));
        (id, transaction, raw::GetCurrentStatementStartTimestamp())
    };
    LOCKING.borrow_mut().note(id, transaction, sent_at);
}

/// It may close the connection, or have the running statement cancelled.
#[inline]
pub fn answer_if_asked() -> Fallible<()> {
    if state::peek(Connection::is_asked_about_locks) != Some(true) {
        return Ok(());
    }
    if super::running_portal().is_none() {
        session::refresh_without_catalogs();
    }
    let mut moment = lock_waits::my_moment(|sql| Source { sql, ..Source::default() });
    if let Doing::WaitingForTable { is_foreseen } = &mut moment.doing {
        *is_foreseen = step_aside::is_waiting();
    }
    // SAFETY: reads a variable.
    let sent_at = unsafe { raw::GetCurrentStatementStartTimestamp() };
    moment.locking = LOCKING.borrow().as_of(moment.session.transaction, sent_at);
    obey::event(|it| it.answer_about_locks(&moment, lock_waits::all))
}
