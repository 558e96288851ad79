//! The `locks` guard's side in Postgres.

mod dependencies;
mod earlier_locks;
mod foresee;
mod step_aside;
mod table_catalog;
mod table_locks;

use super::{InPostgres, with_client};
use crate::call::{Row, row};
use crate::pg::lock_waits::{self, SharedLockTable};
use crate::pg::node::Node;
use crate::pg::report::Fallible;
use crate::pg::{Local, NextHook, bytes, compat, hook, raw};
use crate::shmem::Allocator;
use foresee::DdlStatement;
use pgrx::pg_sys::{self, CmdType, ErrorData, ProcessUtilityContext, QueryDesc};
use std::cell::{Cell, RefCell};
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::guards::locks::{LockingStatements, LocksGuard};

pub type Guard = LocksGuard;

static NEXT_LOG_HOOK: NextHook<pg_sys::emit_log_hook_type> = NextHook::none();
static LOCKING: Local<RefCell<LockingStatements>> = Local(RefCell::new(LockingStatements::NONE));

impl InPostgres for Guard {
    fn new(memory: &mut Allocator) -> Self {
        LocksGuard::new(memory, &SharedLockTable, || *LOCKING.borrow())
    }

    fn install() {
        hook!(emit_log_hook, leave_out_repeats, NEXT_LOG_HOOK);
    }

    #[inline(always)]
    fn at_executor_start(query: &QueryDesc) {
        // SAFETY: a query has a plan.
        if !unsafe { (*query.plannedstmt).rowMarks }.is_null() {
            note_row_locks(query);
        }
    }

    fn before_utility(statement: Node, context: ProcessUtilityContext::Type) -> Fallible<()> {
        DdlStatement::new(statement, context).map_or(Ok(()), step_aside::take_locks)
    }

    fn after_checkpoint() -> Fallible<()> {
        step_aside::look_at_queues()
    }

    fn add_to_activity(&self, rows: &mut [(ProcessId, Row)]) {
        for (process, row) in rows {
            if let Some((reason, blockers)) = self.transaction(*process).aside.read() {
                let pids = blockers.iter().map(i32::to_string).collect::<Vec<_>>().join(",");
                row.retain(|(column, _)| !["state", "reason"].contains(column));
                row.extend(row! { state: "stepped_aside", reason: reason, blocked_by: format!("{{{pids}}}") });
            }
        }
    }
}

/// Remembers a `SELECT ... FOR UPDATE` or the like.
#[inline(never)]
fn note_row_locks(query: &QueryDesc) {
    if query.operation == CmdType::CMD_SELECT {
        // SAFETY: a query has a plan and a text.
        let (id, sent_at) = unsafe {
            let query_id = compat::query_id(&*query.plannedstmt);
            let id = LockingStatements::id(query_id, || bytes(query.sourceText));
            (id, raw::GetCurrentStatementStartTimestamp())
        };
        LOCKING.borrow_mut().note(id, lock_waits::my_session().transaction, sent_at);
    }
}

/// Under `log_lock_waits`, Postgres reports a wait again whenever the waiter is woken, as a prod does.
unsafe extern "C-unwind" fn leave_out_repeats(message: *mut ErrorData) {
    static REPORTED_WAIT: Local<Cell<Option<u64>>> = Local(Cell::new(None));
    let is_repeat = || {
        let wait = Some(lock_waits::my_session().wait);
        REPORTED_WAIT.replace(wait) == wait
    };
    // SAFETY: Postgres passes the message, and lets this hook turn off that one field.
    unsafe {
        if bytes((*message).message_id).starts_with(b"process %d still waiting for ") && is_repeat()
        {
            (*message).output_to_server = false;
        } else if let Some(next) = NEXT_LOG_HOOK.get() {
            next(message);
        }
    }
}
