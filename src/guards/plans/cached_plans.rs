//! The plans that prepared statements and functions keep.

use crate::pg::items;
use pgrx::pg_sys::{
    self, NodeTag, PlanInvalItem, PlannedStmt, SharedInvalRelcacheMsg, SharedInvalidationMessage,
};
use traffic_control_core::guards::plans::StalePlans;
use traffic_control_core::guards::plans::outline::PlanId;

/// No catalog cache has this number, so Postgres ignores a dependency on it.
const MARK: i32 = -7401;
const SHAREDINVALRELCACHE_ID: i8 = -2;

/// Notes in a plan which of the planner's it replaces. A dependency is the one field that can hold this
/// and that every copy of the plan keeps.
///
/// # Safety
/// `planned` is a new plan in the current memory context.
pub unsafe fn mark_as_replacement(planned: *mut PlannedStmt, replaced: PlanId) {
    // SAFETY: the caller's promise.
    unsafe {
        let mark: *mut PlanInvalItem = pg_sys::palloc(size_of::<PlanInvalItem>()).cast();
        mark.write(PlanInvalItem {
            type_: NodeTag::T_PlanInvalItem,
            cacheId: MARK,
            hashValue: replaced,
        });
        (*planned).invalItems = pg_sys::lappend((*planned).invalItems, mark.cast());
    }
}

/// # Safety
/// `planned` is a whole plan.
pub unsafe fn replaced_by(planned: &PlannedStmt) -> Option<PlanId> {
    // SAFETY: the caller's promise.
    unsafe {
        items::<PlanInvalItem>(planned.invalItems)
            .find(|it| (**it).cacheId == MARK)
            .map(|it| (*it).hashValue)
    }
}

/// Has every backend plan anew what reads the table, with the message that `ANALYZE` sends. It needs
/// no transaction and writes nothing, so it works in a checkpoint and on a standby.
pub fn drop_everywhere(stale: &StalePlans) {
    // A plan that reads them all depends on each. Those made by users have the highest oids.
    let Some(&table) = stale.tables.iter().max() else { return };
    let rc = SharedInvalRelcacheMsg {
        id: SHAREDINVALRELCACHE_ID as _,
        dbId: stale.database.into(),
        relId: table.into(),
    };
    // SAFETY: it copies one message into the shared queue. Any backend may get such a message at any time.
    unsafe { pg_sys::SendSharedInvalidMessages(&SharedInvalidationMessage { rc }, 1) };
}
