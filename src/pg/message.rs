//! The client's message that this backend is working on, or worked on last.

use super::{clock, global};
use pgrx::pg_sys;
use std::ffi::c_char;
use traffic_control_core::base::time::{MICROSECOND, Nanos};

unsafe extern "C-unwind" {
    fn pq_is_reading_msg() -> bool;
}

/// For a checkpoint: how long this backend has been idle in a transaction, if it is.
pub fn idle_in_transaction() -> Option<Nanos> {
    // SAFETY: reads the state of the protocol and the transaction, and this process's own status.
    unsafe {
        let is_idle = pq_is_reading_msg()
            && global!(debug_query_string).is_null()
            && global!(ActivePortal).is_null()
            && pg_sys::IsTransactionOrTransactionBlock();
        let since = global!(MyBEEntry).as_ref().map_or(0, |it| it.st_state_start_timestamp);
        let since = since.max(clock::message_timestamp());
        is_idle.then(|| (clock::timestamp_in(0) - since).saturating_mul(MICROSECOND))
    }
}

/// The text of the current message, or else the start of the last one, which is never freed. May be null.
pub fn text() -> *const c_char {
    // SAFETY: only this process writes its status.
    let last = unsafe { global!(MyBEEntry).as_ref() }.filter(|_| idle_in_transaction().is_some());
    last.map_or(global!(debug_query_string), |it| it.st_activity_raw)
}
