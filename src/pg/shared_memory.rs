//! Asks Postgres for shared memory and locks. pgrx's `pg_shmem_init!` holds only one value of a size
//! that is known when compiling.

use super::Local;
use super::report::boundary;
use pgrx::pg_sys;
use std::cell::OnceCell;
use std::ffi::CStr;

pub struct Request {
    pub name: &'static CStr,
    pub locks: i32,
    /// Called once every library has loaded, and the number of processes is known.
    pub size: Box<dyn Fn() -> usize>,
    pub after_preloads: fn(),
    /// Runs in the postmaster, at the start and again after a crash. Its children inherit the result.
    pub created: Box<dyn Fn(Fresh)>,
}

/// Zeroed, aligned to a cache line, and not yet seen by another process.
pub struct Fresh {
    pub start: *mut u8,
    pub locks: *mut pg_sys::LWLockPadded,
}

static REQUEST: Local<OnceCell<Request>> = Local(OnceCell::new());
static mut NEXT_REQUEST: pg_sys::shmem_request_hook_type = None;
static mut NEXT_STARTUP: pg_sys::shmem_startup_hook_type = None;

/// Call it once, while the library loads.
pub fn request(request: Request) {
    REQUEST.get_or_init(|| request);
    // SAFETY: this thread is the only one.
    unsafe {
        NEXT_REQUEST = (&raw mut pg_sys::shmem_request_hook).replace(Some(ask));
        NEXT_STARTUP = (&raw mut pg_sys::shmem_startup_hook).replace(Some(create));
    }
}

fn with_request(next: Option<unsafe extern "C-unwind" fn()>, body: impl FnOnce(&Request)) {
    if let Some(next) = next {
        // SAFETY: the next hook is called as Postgres would call it.
        unsafe { next() }
    }
    boundary(|| Ok(REQUEST.get().map(body)));
}

unsafe extern "C-unwind" fn ask() {
    // SAFETY: this hook is where these are called.
    unsafe {
        with_request(NEXT_REQUEST, |request| {
            pg_sys::RequestAddinShmemSpace((request.size)());
            pg_sys::RequestNamedLWLockTranche(request.name.as_ptr(), request.locks);
            (request.after_preloads)();
        });
    }
}

unsafe extern "C-unwind" fn create() {
    // SAFETY: this much was requested, and no other process runs.
    unsafe {
        with_request(NEXT_STARTUP, |request| {
            let (name, size) = (request.name.as_ptr(), (request.size)());
            let start: *mut u8 = pg_sys::ShmemInitStruct(name, size, &mut false).cast();
            start.write_bytes(0, size);
            (request.created)(Fresh { start, locks: pg_sys::GetNamedLWLockTranche(name) });
        });
    }
}
