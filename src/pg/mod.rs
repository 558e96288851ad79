//! Safe ways to use Postgres, with no knowledge of budgets.

pub mod backends;
pub mod blocking;
pub mod caller;
pub mod cancel;
pub mod catalog;
pub mod checkpoint;
pub mod child;
pub mod clock;
pub mod commands;
pub mod compat;
pub mod data_file;
pub mod encoding;
pub mod functions;
pub mod guc;
pub mod lock_waits;
pub mod locks;
pub mod machine;
pub mod memory_file;
pub mod message;
pub mod named_lock;
pub mod node;
pub mod notice;
pub mod optional;
pub mod owners;
pub mod plan_cost;
pub mod portal;
pub mod postmaster;
pub mod process;
pub mod prod;
pub mod raw;
pub mod relations;
pub mod report;
pub mod session;
pub mod shared_memory;
pub mod sleep;
pub mod subtransaction;
pub mod table;
pub mod timer;
pub mod unread;
pub mod wal;
pub mod worker;

use pgrx::pg_sys;
use std::cell::Cell;
use std::ffi::{CStr, c_char};

/// A static that belongs to one process.
pub struct Local<T>(pub T);

// SAFETY: a Postgres process calls this library from one thread, and signal handlers change no `Local`.
unsafe impl<T> Sync for Local<T> {}

impl<T> std::ops::Deref for Local<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// Reads one of Postgres's global variables.
macro_rules! global {
    ($name:ident) => {{
        // SAFETY: this thread is the only one, and a signal handler writes only whole words.
        #[allow(unused_unsafe)]
        unsafe {
            pgrx::pg_sys::$name
        }
    }};
}
pub(crate) use global;

/// Reads or sets one of the flags that Postgres's signal handlers set.
macro_rules! flag {
    ($name:ident) => {
        // SAFETY: a whole word, which a handler may change at any time.
        (i32::from(unsafe { (&raw const pgrx::pg_sys::$name).read_volatile() }) != 0)
    };
    ($name:ident = $value:expr) => {
        // SAFETY: the same.
        unsafe { (&raw mut pgrx::pg_sys::$name).write_volatile($value.into()) }
    };
}
pub(crate) use flag;

/// The hook that was there before ours.
pub type NextHook<Hook> = Local<Cell<Hook>>;

impl<Function> NextHook<Option<Function>> {
    pub const fn none() -> Self {
        Self(Cell::new(None))
    }
}

/// Puts a function first in one of Postgres's chains of hooks.
macro_rules! hook {
    ($name:ident, $ours:expr, $next:expr) => {
        // SAFETY: this thread is the only one, and `$ours` goes on to `$next`.
        $next.set(unsafe { (&raw mut pgrx::pg_sys::$name).replace(Some($ours)) })
    };
}
pub(crate) use hook;

/// The bytes of a C string, or none for a null pointer.
///
/// # Safety
/// `text` is null, or a C string that lasts for `'a`.
pub unsafe fn bytes<'a>(text: *const c_char) -> &'a [u8] {
    if text.is_null() {
        return &[];
    }
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(text) }.to_bytes()
}

/// The items of a list of pointers.
///
/// # Safety
/// `list` is null or a list of pointers, which stays unchanged while the iterator is used.
pub unsafe fn items<T>(
    list: *mut pg_sys::List,
) -> impl DoubleEndedIterator<Item = *mut T> + ExactSizeIterator {
    // SAFETY: the caller's promise.
    let (cells, length) = unsafe { list.as_ref() }
        .map_or((std::ptr::null_mut(), 0), |list| (list.elements, list.length));
    // SAFETY: a list has `length` cells.
    (0..length as usize).map(move |at| unsafe { (*cells.add(at)).ptr_value.cast() })
}

/// The type of a node; `T_Invalid` for a null pointer.
///
/// # Safety
/// `node` is null or a node.
pub unsafe fn tag<T>(node: *const T) -> pg_sys::NodeTag {
    // SAFETY: every node starts with its tag.
    unsafe { node.cast::<pg_sys::Node>().as_ref() }
        .map_or(pg_sys::NodeTag::T_Invalid, |node| node.type_)
}
