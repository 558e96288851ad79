//! Whether a plan or a command writes, frees space, or may do either.

use crate::pg::node::Node;
use crate::pg::portal::Portal;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, CmdType, LogStmtLevel, PlannedStmt};
use traffic_control_core::guards::wal::Purpose;

/// `FOR UPDATE` and `FOR SHARE` write their locks into rows.
#[inline(always)]
pub fn plan_writes(plan: &PlannedStmt) -> bool {
    (plan.commandType != CmdType::CMD_SELECT) | plan.hasModifyingCTE | !plan.rowMarks.is_null()
}

pub fn of_utility(statement: Node) -> Purpose {
    match statement.tag() {
        T_DropStmt
        | T_TruncateStmt
        | T_CheckPointStmt
        | T_DropdbStmt
        | T_DropOwnedStmt
        | T_DropTableSpaceStmt
        | T_DropSubscriptionStmt => Purpose::FreesSpace,
        T_VacuumStmt | T_ReindexStmt | T_NotifyStmt => Purpose::Writes,
        // `ALTER SYSTEM` makes no WAL, and may be the remedy. The plans of the others speak for themselves.
        T_AlterSystemStmt | T_PrepareStmt | T_ExecuteStmt => Purpose::Unknown,
        // SAFETY: it reads a statement that Postgres has analyzed, and reads no catalog.
        _ if unsafe { pg_sys::GetCommandLogLevel(statement.as_ptr()) }
            != LogStmtLevel::LOGSTMT_ALL =>
        {
            Purpose::Writes
        }
        _ => Purpose::Unknown,
    }
}

/// The statement of the active portal. Within a function's cursor, that is the cursor's.
pub fn of_portal() -> Purpose {
    let mut purposes = Portal::active().into_iter().flat_map(Portal::plans).map(|plan| match plan
        .child(|it| it.utilityStmt)
    {
        Some(statement) => of_utility(statement),
        None if plan_writes(&plan) => Purpose::Writes,
        None => Purpose::Unknown,
    });
    purposes.find(|&it| it != Purpose::Unknown).unwrap_or(Purpose::Unknown)
}

/// The guard has seen the client's own statement at its admission.
pub fn is_the_clients(statement: Node) -> bool {
    Portal::active().is_some_and(|it| it.plans().any(|plan| plan.utilityStmt == statement.as_ptr()))
}
