//! Lookups in the system catalogs. All need a transaction that has not failed.

use super::encoding::{from_database, to_database};
use super::{Local, raw, session};
use pgrx::pg_sys::SysCacheIdentifier::{self, *};
use pgrx::pg_sys::{self, Datum, InvalidOid, Oid};
use std::cell::Cell;
use std::collections::BTreeSet;

static TABLE_CHANGES: Local<Cell<u64>> = Local(Cell::new(0));

pub fn role_exists(name: &str) -> bool {
    // SAFETY: takes a C string.
    unsafe { pg_sys::get_role_oid(to_database(name).as_ptr(), true) != InvalidOid }
}

pub fn database_exists(name: &str) -> bool {
    // SAFETY: takes a C string.
    unsafe { pg_sys::get_database_oid(to_database(name).as_ptr(), true) != InvalidOid }
}

/// `user`, and every role that it is a member of. Later grants mark the session as changed.
pub fn roles_of(user: Oid) -> Vec<Oid> {
    static IS_WATCHING: Local<Cell<bool>> = Local(Cell::new(false));
    unsafe extern "C-unwind" fn changed(_: Datum, _: i32, _: u32) {
        session::note_change();
    }
    if !IS_WATCHING.replace(true) {
        watch([AUTHMEMROLEMEM, DATABASEOID], changed);
    }
    let mut pending = vec![user];
    // The database's owner is a member of `pg_database_owner` without a grant.
    let owner = Oid::from_u32(pg_sys::ROLE_PG_DATABASE_OWNER);
    // SAFETY: a catalog lookup.
    pending.extend(unsafe { pg_sys::is_member_of_role_nosuper(user, owner) }.then_some(owner));
    let mut found = BTreeSet::new();
    while let Some(role) = pending.pop() {
        if found.insert(role.to_u32()) {
            pending.extend(granted_to(role));
        }
    }
    found.into_iter().map(Oid::from_u32).collect()
}

fn granted_to(member: Oid) -> Vec<Oid> {
    let (cache, none) = (AUTHMEMMEMROLE as i32, Datum::null());
    // SAFETY: the list is held until it is released. In every version, the role is its second key.
    unsafe {
        let list = pg_sys::SearchSysCacheList(cache, 1, member.into(), none, none);
        let grants = (*list).members.as_slice((*list).n_members as usize).iter();
        let roles = grants.map(|&it| Oid::from_u32((*it).keys[1].value() as u32)).collect();
        pg_sys::ReleaseCatCacheList(list);
        roles
    }
}

/// Grows whenever a table may have got another name, schema or parent. Never zero.
#[inline]
pub fn table_changes() -> u64 {
    unsafe extern "C-unwind" fn changed(_: Datum, _: i32, _: u32) {
        TABLE_CHANGES.set(TABLE_CHANGES.get() + 1);
    }
    if TABLE_CHANGES.get() == 0 {
        TABLE_CHANGES.set(1);
        watch([RELOID, NAMESPACEOID], changed);
    }
    TABLE_CHANGES.get()
}

/// Postgres has few places for callbacks and cannot free one, so call this once for each.
#[cold]
fn watch(
    caches: [SysCacheIdentifier::Type; 2],
    changed: unsafe extern "C-unwind" fn(Datum, i32, u32),
) {
    for cache in caches {
        // SAFETY: the callback is static.
        unsafe { pg_sys::CacheRegisterSyscacheCallback(cache as i32, Some(changed), Datum::null()) }
    }
}

/// A relation's schema and name, unless it has been dropped.
pub fn relation_name(relation: Oid) -> Option<(String, String)> {
    // SAFETY: catalog lookups, which give null or a C string.
    let names = unsafe {
        let schema = pg_sys::get_namespace_name(pg_sys::get_rel_namespace(relation));
        (from_database(schema), from_database(pg_sys::get_rel_name(relation)))
    };
    (!names.0.is_empty() && !names.1.is_empty()).then_some(names)
}

/// The tables that a relation is a partition of, directly or not.
pub fn parents_of(relation: Oid) -> Vec<Oid> {
    // SAFETY: catalog lookups, the second of which gives null or a list of oids.
    unsafe {
        if !pg_sys::get_rel_relispartition(relation) {
            return Vec::new();
        }
        let list = pg_sys::ffi::pg_guard_ffi_boundary(|| raw::get_partition_ancestors(relation));
        let cells =
            list.as_ref().map(|it| std::slice::from_raw_parts(it.elements, it.length as usize));
        cells.unwrap_or_default().iter().map(|cell| cell.oid_value).collect()
    }
}

/// The table that a name means, or the table of the index that it means. This takes no lock and checks
/// no privilege, so that every wait and every error is left to the statement itself.
pub fn find_table(schema: &[u8], name: &[u8]) -> Option<Oid> {
    let (schema, name) = (std::ffi::CString::new(schema).ok()?, std::ffi::CString::new(name).ok()?);
    // SAFETY: catalog lookups by C strings, which give an invalid oid for what does not exist.
    let found = unsafe {
        let relation = match schema.is_empty() {
            true => pg_sys::RelnameGetRelid(name.as_ptr()),
            false => pg_sys::get_relname_relid(
                name.as_ptr(),
                pg_sys::get_namespace_oid(schema.as_ptr(), true),
            ),
        };
        [pg_sys::IndexGetRelation(relation, true), relation]
    };
    found.into_iter().find(|&oid| oid != InvalidOid)
}
