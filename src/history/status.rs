//! Reads the entries behind `pg_stat_activity` in place. Postgres's own functions copy all of them,
//! with their texts, which is too slow to do ten times a second.

use crate::pg::{bytes, global, process};
use pgrx::pg_sys::{self, BackendState, BackendType, PgBackendStatus};
use std::ffi::c_char;
use std::net::IpAddr;
use std::sync::atomic::{Ordering::Acquire, fence};
use traffic_control_core::base::ids::ProcessId;

/// A backend that keeps changing its entry is skipped after so many tries.
const TRIES: usize = 4;

#[derive(Clone, Copy, PartialEq)]
pub struct StatusEntry {
    pub pid: i32,
    pub is_client: bool,
    pub state: BackendState::Type,
    /// A Postgres timestamp. It changes with each message from the client.
    pub state_since: i64,
    pub query_id: i64,
    pub user: u32,
    pub database: u32,
}

/// The parts of an entry that take longer to copy.
pub struct StatusTexts {
    pub application_name: Vec<u8>,
    pub statement: Vec<u8>,
    /// `None` for a Unix socket.
    pub address: Option<IpAddr>,
}

/// The position of a process's entry in the array, if it has one.
fn position_of(process: ProcessId) -> Option<usize> {
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    let position = {
        // SAFETY: reads one word of an entry that is never freed.
        let id = unsafe { (&raw const (*process::entry(process)).backendId).read_volatile() };
        usize::try_from(id - 1).ok()?
    };
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    let position = process as usize;
    (position < process::count()).then_some(position)
}

/// Calls `read` on a process's entry until no write overlaps it.
fn consistently<T>(process: ProcessId, read: impl Fn(*const PgBackendStatus) -> T) -> Option<T> {
    let first = global!(MyBEEntry).wrapping_sub(position_of(process::me())?);
    let entry = first.wrapping_add(position_of(process)?).cast_const();
    // SAFETY: the array has an entry for each backend, ours among them, and is never freed.
    let changes = || unsafe { (&raw const (*entry).st_changecount).read_volatile() };
    (0..TRIES).find_map(|_| {
        let before = changes();
        fence(Acquire);
        let result = read(entry);
        fence(Acquire);
        (before % 2 == 0 && before == changes()).then_some(result)
    })
}

macro_rules! field {
    ($entry:expr, $name:ident) => {
        // SAFETY: the entry is never freed, and any bytes are valid for the field.
        unsafe { (&raw const (*$entry).$name).read_volatile() }
    };
}

/// `None` if no backend has this place.
#[allow(clippy::unnecessary_cast)]
pub fn of(process: ProcessId) -> Option<StatusEntry> {
    let pid = Some(process::pid_of(process)).filter(|&pid| pid != 0)?;
    let status = consistently(process, |entry| StatusEntry {
        pid: field!(entry, st_procpid),
        is_client: field!(entry, st_backendType) == BackendType::B_BACKEND,
        state: field!(entry, st_state),
        state_since: field!(entry, st_state_start_timestamp),
        query_id: field!(entry, st_query_id) as i64,
        user: field!(entry, st_userid).to_u32(),
        database: field!(entry, st_databaseid).to_u32(),
    });
    status.filter(|it| it.pid == pid)
}

/// `None` if the backend has moved on since `status` was read.
pub fn texts_of(process: ProcessId, status: &StatusEntry) -> Option<StatusTexts> {
    let longest = global!(pgstat_track_activity_query_size) as usize;
    let texts = consistently(process, |entry| StatusTexts {
        application_name: copy(field!(entry, st_appname), pg_sys::NAMEDATALEN as usize),
        statement: copy(field!(entry, st_activity_raw), longest),
        address: address_in(&field!(entry, st_clientaddr)),
    });
    texts.filter(|_| of(process).is_some_and(|now| now == *status))
}

/// Copies a C string out of an entry's buffer of this size, which its backend may be rewriting.
fn copy(text: *const c_char, size: usize) -> Vec<u8> {
    // SAFETY: the postmaster gives each entry its buffers, which are never freed.
    let all = (0..size).map(|at| unsafe { text.add(at).cast::<u8>().read_volatile() });
    all.take_while(|&byte| byte != 0).collect()
}

fn address_in(client: &pg_sys::SockAddr) -> Option<IpAddr> {
    let storage = (&raw const client.addr).cast::<libc::sockaddr_storage>();
    // SAFETY: the storage is large enough and aligned for either kind of address.
    unsafe {
        match i32::from((*storage).ss_family) {
            libc::AF_INET => {
                Some((*storage.cast::<libc::sockaddr_in>()).sin_addr.s_addr.to_ne_bytes().into())
            }
            libc::AF_INET6 => Some(
                IpAddr::from((*storage.cast::<libc::sockaddr_in6>()).sin6_addr.s6_addr)
                    .to_canonical(),
            ),
            _ => None,
        }
    }
}

/// Such as `Lock:transactionid`.
pub fn wait_name(event: u32) -> String {
    // SAFETY: both give a C string that lasts, or null.
    let [class, name] = unsafe {
        [pg_sys::pgstat_get_wait_event_type(event), pg_sys::pgstat_get_wait_event(event)]
            .map(|text| String::from_utf8_lossy(bytes(text)))
    };
    format!("{class}:{name}")
}
