//! What the catalog says of a function. Needs a transaction.

use super::bytes;
use pgrx::pg_sys::{self, Oid};
use std::ffi::c_char;
use std::ptr::null_mut;

pub fn is_immutable(function: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::func_volatile(function) == pg_sys::PROVOLATILE_IMMUTABLE as c_char }
}

/// `None` unless the function is in a loadable library.
pub fn library_symbol(function: Oid) -> Option<Vec<u8>> {
    let (mut library, mut symbol) = (null_mut(), null_mut());
    // SAFETY: a catalog lookup, which gives null or C strings.
    unsafe {
        pg_sys::fmgr_symbol(function, &raw mut library, &raw mut symbol);
        (!library.is_null()).then(|| bytes(symbol).to_vec())
    }
}
