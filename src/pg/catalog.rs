//! Lookups in the system catalogs. All need a transaction that has not failed.

use super::encoding::to_database;
use pgrx::pg_sys::{self, InvalidOid};

pub fn role_exists(name: &str) -> bool {
    // SAFETY: takes a C string.
    unsafe { pg_sys::get_role_oid(to_database(name).as_ptr(), true) != InvalidOid }
}

pub fn database_exists(name: &str) -> bool {
    // SAFETY: takes a C string.
    unsafe { pg_sys::get_database_oid(to_database(name).as_ptr(), true) != InvalidOid }
}
