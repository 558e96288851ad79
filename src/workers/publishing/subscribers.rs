//! Keeps the table of published versions out of logical replication.
//!
//! A publication `FOR ALL TABLES` cannot exclude a table. A subscriber that lacks ours would halt at
//! its first row, and could not refresh its subscription. One that has it would lose its own policy.

use super::table;
use crate::pg::report::boundary;
use crate::pg::{bytes, global, raw};
use pgrx::pg_sys::{self, Oid, RTEKind};
use std::ffi::{c_char, c_int, c_void};

type AuthenticationHook = Option<unsafe extern "C-unwind" fn(*mut c_void, c_int)>;

unsafe extern "C" {
    static mut ClientAuthentication_hook: AuthenticationHook;
    static am_db_walsender: bool;
}

const OID_NOT_EQUAL: Oid = Oid::from_u32(608);

static mut NEXT_AUTHENTICATION: AuthenticationHook = None;
static mut NEXT_PLANNER: pg_sys::planner_hook_type = None;

/// Runs `write` as under `wal_level = replica`: standbys replay its rows, and logical decoding finds
/// none. `write` must change no catalog and no other table.
pub(super) fn without_decoding<T>(write: impl FnOnce() -> T) -> T {
    struct Restore(c_int);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: puts back this process's copy of the setting.
            unsafe { pg_sys::wal_level = self.0 }
        }
    }
    let level = Restore(global!(wal_level));
    // SAFETY: in a transaction. Its id and earlier catalog changes are logged at the true level.
    unsafe {
        pg_sys::GetCurrentTransactionId();
        pg_sys::CommandCounterIncrement();
        pg_sys::wal_level = level.0.min(pg_sys::WalLevel::WAL_LEVEL_REPLICA as c_int);
    }
    write()
}

pub fn install() {
    // SAFETY: the hook is set once, as the library loads.
    unsafe { NEXT_AUTHENTICATION = (&raw mut ClientAuthentication_hook).replace(Some(log_in)) }
}

/// Only a subscriber's connection gets the planner hook, so no other pays for it.
unsafe extern "C-unwind" fn log_in(port: *mut c_void, status: c_int) {
    // SAFETY: a process logs in once. Passes on the arguments that Postgres gave.
    unsafe {
        if am_db_walsender {
            NEXT_PLANNER = (&raw mut pg_sys::planner_hook).replace(Some(plan));
        }
        if let Some(next) = NEXT_AUTHENTICATION {
            next(port, status);
        }
    }
}

/// A subscriber lists a publication's tables by joining `pg_get_publication_tables()` to `pg_class`.
unsafe extern "C-unwind" fn plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    params: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: passes on the arguments that Postgres gave. The planner may change the query.
    unsafe {
        boundary(|| {
            if String::from_utf8_lossy(bytes(text)).contains("publication_tables") {
                hide_from_pg_class(&*query, table::oid());
            }
            Ok(())
        });
        NEXT_PLANNER.unwrap_or(raw::standard_planner)(query, text, options, params)
    }
}

/// Adds `oid <> table` to each scan of `pg_class`, as a row security policy would.
///
/// # Safety
/// `query` has been rewritten, and is about to be planned.
unsafe fn hide_from_pg_class(query: &pg_sys::Query, table: Oid) {
    let (oid_type, none) = (pg_sys::OIDOID, Oid::INVALID);
    // SAFETY: the list holds range table entries, which count from one. `oid` is the first column.
    unsafe {
        for at in 0..query.rtable.as_ref().map_or(0, |list| list.length) {
            let entry = &mut *(*(*query.rtable).elements.add(at as usize))
                .ptr_value
                .cast::<pg_sys::RangeTblEntry>();
            if entry.rtekind == RTEKind::RTE_SUBQUERY {
                hide_from_pg_class(&*entry.subquery, table);
            } else if entry.rtekind == RTEKind::RTE_RELATION
                && entry.relid == pg_sys::RelationRelationId
            {
                let column = pg_sys::makeVar(at + 1, 1, oid_type, -1, none, 0).cast();
                let ours =
                    pg_sys::makeConst(oid_type, -1, none, 4, table.into(), false, true).cast();
                let differs = pg_sys::make_opclause(
                    OID_NOT_EQUAL,
                    pg_sys::BOOLOID,
                    false,
                    column,
                    ours,
                    none,
                    none,
                );
                entry.securityQuals = pg_sys::lappend(entry.securityQuals, differs.cast());
            }
        }
    }
}
