//! The tables that this transaction has locked so far.

use super::table_catalog::Relation;
use crate::pg::{encoding, global};
use pgrx::pg_sys::{self, LockTagType, Oid};
use std::collections::BTreeMap;
use traffic_control_core::guards::locks::LockedTable;

/// Leaves out indexes, catalogs, temporary tables and the tables that the transaction made.
pub fn tables() -> impl Iterator<Item = LockedTable> {
    modes_by_table().into_iter().filter_map(|(oid, modes)| describe(oid.into(), modes))
}

/// It reads what `pg_locks` does, since weak locks are not in the shared lock table.
fn modes_by_table() -> BTreeMap<u32, u32> {
    let mut modes = BTreeMap::new();
    // SAFETY: gives a copy with `nelements` entries, which is ours to free.
    unsafe {
        let all = pg_sys::GetLockStatusData();
        for lock in std::slice::from_raw_parts((*all).locks, (*all).nelements as usize) {
            let is_table = u32::from(lock.locktag.locktag_type) == LockTagType::LOCKTAG_RELATION;
            if is_table && lock.pid == global!(MyProcPid) {
                *modes.entry(lock.locktag.locktag_field2).or_default() |= lock.holdMask as u32;
            }
        }
        pg_sys::pfree((*all).locks.cast());
    }
    modes
}

fn describe(oid: Oid, modes: u32) -> Option<LockedTable> {
    // SAFETY: we hold a lock on the relation, and read it only while it is open.
    let found = unsafe {
        pg_sys::RelationIdGetRelation(oid).as_mut().map(|relation| {
            let name = encoding::from_database((*relation.rd_rel).relname.data.as_ptr());
            let is_new = relation.rd_createSubid != 0;
            pg_sys::RelationClose(relation);
            (name, is_new)
        })
    };
    let Some((name, is_new)) = found else {
        // The transaction has dropped it, but other sessions still see it.
        return Some(LockedTable {
            name: oid.to_u32().to_string(),
            modes,
            has_changed_rows: false,
        });
    };
    let table = Relation::get(oid).filter(|it| !is_new && !b"iI".contains(&it.kind))?;
    let has_written = table.kind == b'r' && modes & 1 << pg_sys::RowExclusiveLock != 0;
    Some(LockedTable { name, modes, has_changed_rows: has_written && may_have_changed_rows(oid) })
}

/// The counts may include earlier transactions of this session, which errs on the safe side.
fn may_have_changed_rows(table: Oid) -> bool {
    // SAFETY: both functions take an oid and give a bigint.
    let count = |function: unsafe fn(pg_sys::FunctionCallInfo) -> pg_sys::Datum| unsafe {
        pgrx::direct_function_call::<i64>(function, &[Some(table.into())])
    };
    !global!(pgstat_track_counts)
        || count(pg_sys::pg_stat_get_xact_tuples_updated) != Some(0)
        || count(pg_sys::pg_stat_get_xact_tuples_deleted) != Some(0)
}
