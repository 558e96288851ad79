//! The little of libpq that the console needs. All its `unsafe` is here.
#![allow(unsafe_code)]

use anyhow::{Context, Result, bail};
use pq_sys::{ConnStatusType, ExecStatusType, PGconn};
use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr::{null, null_mut};

/// The fields of an error that are for people: its message, detail and hint.
const ERROR_FIELDS: [u8; 3] = *b"MDH";

thread_local! {
    static NOTICES: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

pub struct Failure {
    pub message: String,
    pub needs_password: bool,
}

/// Owns its pointer, which stays valid until it is dropped.
pub struct Connection(*mut PGconn);

// SAFETY: libpq lets any one thread at a time use a connection, and this is not `Sync`.
unsafe impl Send for Connection {}

impl Connection {
    pub fn open<'a>(parameters: impl Iterator<Item = (&'a str, &'a str)>) -> Result<Self, Failure> {
        let c_string = |text| {
            let message = "a connection parameter has a NUL character".to_owned();
            CString::new(text).map_err(|_| Failure { message, needs_password: false })
        };
        let (mut keys, mut values) = (Vec::new(), Vec::new());
        for (key, value) in parameters {
            keys.push(c_string(key)?);
            values.push(c_string(value)?);
        }
        let [keys, values] = [&keys, &values]
            .map(|list| list.iter().map(|text| text.as_ptr()).chain([null()]).collect::<Vec<_>>());
        // SAFETY: two null-terminated arrays of C strings. The calls that follow accept the null
        // connection that is returned when memory has run out.
        unsafe {
            let connection = Self(pq_sys::PQconnectdbParams(keys.as_ptr(), values.as_ptr(), 1));
            if !connection.is_open() {
                let needs_password = pq_sys::PQconnectionNeedsPassword(connection.0) != 0;
                return Err(Failure { message: connection.last_error(), needs_password });
            }
            pq_sys::PQsetNoticeProcessor(connection.0, Some(keep_notice), null_mut());
            // Such a server would refuse to send a client's text that is not UTF-8.
            if connection.parameter(c"server_encoding") == "SQL_ASCII" {
                pq_sys::PQsetClientEncoding(connection.0, c"SQL_ASCII".as_ptr());
            }
            Ok(connection)
        }
    }

    pub fn is_open(&self) -> bool {
        // SAFETY: a valid connection.
        unsafe { pq_sys::PQstatus(self.0) == ConnStatusType::CONNECTION_OK }
    }

    /// `user@host:port/database`
    pub fn address(&self) -> String {
        let parts = [pq_sys::PQuser, pq_sys::PQhost, pq_sys::PQport, pq_sys::PQdb];
        // SAFETY: each gives null or a string that the connection owns.
        let [user, host, port, database] = parts.map(|part| unsafe { copy(part(self.0)) });
        let host = if host.starts_with(['/', '@']) { "local" } else { &host };
        format!("{user}@{host}:{port}/{database}")
    }

    /// A setting that the server reports of its own accord.
    pub fn parameter(&self, name: &CStr) -> String {
        // SAFETY: it gives null or a string that the connection owns.
        unsafe { copy(pq_sys::PQparameterStatus(self.0, name.as_ptr())) }
    }

    /// `text` as a literal of SQL.
    pub fn literal(&self, text: &str) -> Result<String> {
        let text = CString::new(text).context("Postgres cannot store a NUL character")?;
        // SAFETY: the length is the string's own, and the result is copied before it is freed.
        unsafe {
            let quoted = pq_sys::PQescapeLiteral(self.0, text.as_ptr(), text.count_bytes());
            if quoted.is_null() {
                bail!(self.last_error());
            }
            let literal = copy(quoted);
            pq_sys::PQfreemem(quoted.cast());
            Ok(literal)
        }
    }

    /// Runs statements as one transaction, and returns the first value of the last.
    pub fn value(&self, sql: &str) -> Result<Option<String>> {
        let sql = CString::new(sql)?;
        NOTICES.take();
        // SAFETY: a null result counts as an error without fields, a value is read only if it
        // exists, and everything is copied before the result is freed.
        unsafe {
            let result = pq_sys::PQexec(self.0, sql.as_ptr());
            let outcome = if pq_sys::PQresultStatus(result) == ExecStatusType::PGRES_TUPLES_OK {
                let exists =
                    pq_sys::PQntuples(result) > 0 && pq_sys::PQgetisnull(result, 0, 0) == 0;
                Ok(exists.then(|| copy(pq_sys::PQgetvalue(result, 0, 0))))
            } else {
                let field = |code| copy(pq_sys::PQresultErrorField(result, c_int::from(code)));
                let fields = ERROR_FIELDS.map(field).into_iter().filter(|text| !text.is_empty());
                Err(fields.reduce(|all, next| all + "\n" + &next))
            };
            pq_sys::PQclear(result);
            outcome.or_else(|message| bail!(message.unwrap_or_else(|| self.last_error())))
        }
    }

    /// The warnings and notices that the last statements gave.
    pub fn take_notices(&self) -> Vec<String> {
        NOTICES.take()
    }

    fn last_error(&self) -> String {
        // SAFETY: it gives a string that the connection owns.
        unsafe { copy(pq_sys::PQerrorMessage(self.0)) }.trim_end().to_owned()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // SAFETY: the last use of the pointer.
        unsafe { pq_sys::PQfinish(self.0) }
    }
}

/// # Safety
/// `text` is null or a C string.
unsafe fn copy(text: *const c_char) -> String {
    if text.is_null() {
        return String::new();
    }
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
}

/// Left to itself, libpq would print it over the screen.
unsafe extern "C" fn keep_notice(_: *mut c_void, message: *const c_char) {
    // SAFETY: libpq passes a C string.
    let message = unsafe { copy(message) };
    NOTICES.with_borrow_mut(|notices| notices.push(message.trim_end().to_owned()));
}
