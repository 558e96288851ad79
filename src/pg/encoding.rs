//! Our text is UTF-8; a database's need not be.

use super::bytes;
use pgrx::pg_sys::{self, pg_enc};
use std::ffi::{CString, c_char, c_int};
use traffic_control_core::base::charset::Charset;

const UTF8: c_int = pg_enc::PG_UTF8 as c_int;

fn database_encoding() -> c_int {
    // SAFETY: reads a variable, which is SQL_ASCII outside a database.
    unsafe { pg_sys::GetDatabaseEncoding() }
}

fn holds_utf8(encoding: c_int) -> bool {
    encoding == UTF8 || encoding == pg_enc::PG_SQL_ASCII as c_int
}

pub fn database_charset() -> Charset {
    // SAFETY: the name is a constant.
    let name = unsafe { bytes(pg_sys::GetDatabaseEncodingName()) };
    Charset::from_postgres_name(&String::from_utf8_lossy(name))
}

/// # Safety
/// `text` is null or a C string.
pub unsafe fn from_database(text: *const c_char) -> String {
    // SAFETY: the caller's promise.
    database_charset().decode(unsafe { bytes(text) }).into_owned()
}

fn c_string(mut bytes: Vec<u8>) -> CString {
    bytes.retain(|&byte| byte != 0);
    CString::new(bytes).unwrap_or_default()
}

/// Escapes what would need a conversion, since a failed one would turn a warning into an error.
pub fn for_message(text: &str) -> CString {
    // SAFETY: reads a variable.
    let client = unsafe { pg_sys::pg_get_client_encoding() };
    if text.is_ascii() || (holds_utf8(database_encoding()) && holds_utf8(client)) {
        return c_string(text.into());
    }
    let mut escaped = String::new();
    for character in text.chars() {
        match character.is_ascii() {
            true => escaped.push(character),
            false => escaped.extend(character.escape_unicode()),
        }
    }
    c_string(escaped.into())
}

/// A character that the database cannot hold becomes `?`. Needs a transaction.
pub fn to_database(text: &str) -> CString {
    let encoding = database_encoding();
    if text.is_ascii() || holds_utf8(encoding) {
        return c_string(text.into());
    }
    // SAFETY: a catalog lookup, in a transaction.
    let conversion = unsafe { pg_sys::FindDefaultConversionProc(UTF8, encoding) };
    let mut converted = Vec::new();
    for character in text.chars() {
        let (mut from, mut to) = ([0; 4], [0; 32]);
        let length = character.encode_utf8(&mut from).len() as c_int;
        let (source, target, room) = (from.as_mut_ptr(), to.as_mut_ptr(), to.len() as c_int);
        let read = match conversion {
            pg_sys::InvalidOid => 0,
            // SAFETY: both buffers are as long as stated, and it is told not to raise errors.
            _ => unsafe {
                pg_sys::pg_do_encoding_conversion_buf(
                    conversion, UTF8, encoding, source, length, target, room, true,
                )
            },
        };
        match read == length {
            true => converted.extend(to.into_iter().take_while(|&byte| byte != 0)),
            false => converted.push(if character.is_ascii() { from[0] } else { b'?' }),
        }
    }
    c_string(converted)
}
