//! Leaves out of the server log a refusal or warning whose budget has had its share of lines, and what
//! Postgres repeats only because we woke it.

use crate::driver;
use crate::pg::{NextHook, hook};
use pgrx::pg_sys::{self, ErrorData};

static NEXT: NextHook<pg_sys::emit_log_hook_type> = NextHook::none();

pub fn install() {
    hook!(emit_log_hook, emit, NEXT);
}

unsafe extern "C-unwind" fn emit(message: *mut ErrorData) {
    // SAFETY: Postgres passes the message, and lets this hook turn off that one field.
    unsafe {
        if driver::is_left_out_of_log((*message).funcname) {
            (*message).output_to_server = false;
        } else if let Some(next) = NEXT.get() {
            next(message);
        }
    }
}
