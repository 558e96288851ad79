//! Leaves a refusal or warning out of the server log when its budget has had its share of lines.

use crate::statement::announce;
use pgrx::pg_sys::{self, ErrorData};

static mut NEXT: pg_sys::emit_log_hook_type = None;

pub fn install() {
    // SAFETY: hooks are set once, while the library loads.
    unsafe { NEXT = (&raw mut pg_sys::emit_log_hook).replace(Some(emit)) };
}

unsafe extern "C-unwind" fn emit(message: *mut ErrorData) {
    // SAFETY: Postgres passes the message, and lets this hook turn off that one field.
    unsafe {
        if announce::is_left_out((*message).funcname) {
            (*message).output_to_server = false;
        } else if let Some(next) = NEXT {
            next(message);
        }
    }
}
