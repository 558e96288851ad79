//! Who owns an object of the database, and what that owner may do. All of it needs a transaction.

use super::{encoding, raw};
use pgrx::pg_sys::{self, NameData, Oid, SysCacheIdentifier};
use std::ffi::c_int;

pub struct Owned {
    name: NameData,
    pub owner: Oid,
}

impl Owned {
    pub fn name(&self) -> String {
        // SAFETY: a name ends in a zero.
        unsafe { encoding::from_database(self.name.data.as_ptr()) }
    }
}

/// Reads the row for an oid from a catalog's cache.
macro_rules! look_up {
    ($cache:ident, $oid:expr, |$row:ident: $type:ident| $read:expr) => {
        // SAFETY: each use names a cache with the type of its rows; the tuple is held while it is read.
        unsafe {
            let tuple = pg_sys::SearchSysCache1(SysCacheIdentifier::$cache as c_int, $oid.into());
            (!tuple.is_null()).then(|| {
                let $row = &*pg_sys::heap_tuple_get_struct::<pg_sys::$type>(tuple);
                let found = $read;
                pg_sys::ReleaseSysCache(tuple);
                found
            })
        }
    };
}

/// Also returns its `relkind`.
pub fn relation(oid: Oid) -> Option<(Owned, u8)> {
    look_up!(RELOID, oid, |row: FormData_pg_class| {
        (Owned { name: row.relname, owner: row.relowner }, row.relkind as u8)
    })
}

/// Also returns whether it is immutable.
pub fn function(oid: Oid) -> Option<(Owned, bool)> {
    look_up!(PROCOID, oid, |row: FormData_pg_proc| {
        let is_immutable = row.provolatile as u8 == pg_sys::PROVOLATILE_IMMUTABLE;
        (Owned { name: row.proname, owner: row.proowner }, is_immutable)
    })
}

pub fn operator(oid: Oid) -> Option<Owned> {
    look_up!(OPEROID, oid, |row: FormData_pg_operator| Owned {
        name: row.oprname,
        owner: row.oprowner
    })
}

pub fn data_type(oid: Oid) -> Option<Owned> {
    look_up!(TYPEOID, oid, |row: FormData_pg_type| Owned { name: row.typname, owner: row.typowner })
}

pub fn schema(oid: Oid) -> Option<Owned> {
    look_up!(NAMESPACEOID, oid, |row: FormData_pg_namespace| Owned {
        name: row.nspname,
        owner: row.nspowner
    })
}

pub fn is_superuser(role: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::superuser_arg(role) }
}

pub fn current_user() -> Oid {
    // SAFETY: reads a variable.
    unsafe { raw::GetUserId() }
}

pub fn has_privileges_of(member: Oid, role: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::has_privs_of_role(member, role) }
}

pub fn role_name(role: Oid) -> String {
    // SAFETY: gives null or a C string.
    unsafe { encoding::from_database(pg_sys::GetUserNameFromId(role, true)) }
}
