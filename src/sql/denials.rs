//! Adds the role that is needed to Postgres's "permission denied" for one of our views.
//!
//! Postgres still decides who may read, so every `GRANT` and `REVOKE` keeps its effect.

use crate::pg::{bytes, global};
use pgrx::{PgSqlErrorCode, pg_sys};
use std::ffi::{CStr, c_char};

const HINT: &CStr = c"Reading the views of traffic_control needs the role pg_monitor.";

static mut NEXT: pg_sys::emit_log_hook_type = None;

pub fn install() {
    // SAFETY: the hook is set once, as the library loads.
    unsafe { NEXT = (&raw mut pg_sys::emit_log_hook).replace(Some(add_hint)) }
}

unsafe extern "C-unwind" fn add_hint(error: *mut pg_sys::ErrorData) {
    // SAFETY: Postgres passes the error that it is about to send, and later frees its hint.
    unsafe {
        let is_denial =
            (*error).sqlerrcode == PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE as i32;
        if is_denial && (*error).hint.is_null() && is_about_our_view(&*error) {
            (*error).hint = pg_sys::MemoryContextStrdup((*error).assoc_context, HINT.as_ptr());
        }
        if let Some(next) = NEXT {
            next(error);
        }
    }
}

/// The message omits the schema, and no catalog can be read during an error. So the statement's text
/// or the search path has to name it.
fn is_about_our_view(error: &pg_sys::ErrorData) -> bool {
    // SAFETY: each is null or a C string.
    let lowercase =
        |text: *const c_char| String::from_utf8_lossy(unsafe { bytes(text) }).to_lowercase();
    let prefix = match lowercase(error.message_id).as_str() {
        "permission denied for view %s" => "",
        "permission denied for function %s" => "_",
        _ => return false,
    };
    let (message, statement) = (lowercase(error.message), lowercase(global!(debug_query_string)));
    let is_on_path = lowercase(global!(namespace_search_path)).contains("traffic_control");
    let statement: Vec<_> = words(&statement).collect();
    let is_ours = |name| {
        statement
            .windows(2)
            .any(|pair| pair[1] == name && (is_on_path || pair[0] == "traffic_control"))
    };
    words(&message).filter_map(|word| word.strip_prefix(prefix)).any(is_ours)
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|it: char| !it.is_alphanumeric() && it != '_').filter(|word| !word.is_empty())
}
