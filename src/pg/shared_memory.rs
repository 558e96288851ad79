//! Asks Postgres for shared memory and locks. pgrx's `pg_shmem_init!` holds only one value of a size
//! that is known when compiling.

use super::locks::Held;
use super::report::boundary;
use super::{Local, process};
use bytemuck::Zeroable;
use pgrx::pg_sys::{self, LWLock, LWLockMode, LWLockPadded};
use std::cell::{Cell, OnceCell};
use std::ffi::CStr;
use std::ptr::{null_mut, slice_from_raw_parts_mut};
use traffic_control_core::base::memory::{Lock, Locked, SharedMemory};

const NAME: &CStr = c"traffic_control";
/// Two cache lines, since CPUs fetch them in pairs.
const ALIGNMENT: usize = 128;

/// Divides shared memory. The same code first runs on scratch memory, to learn the size.
#[derive(Default)]
pub struct Allocator {
    /// `None` while it only measures. What it hands out then must not be kept.
    real: Option<(*mut u8, *mut LWLockPadded)>,
    scratch: Vec<Vec<u8>>,
    size: usize,
    locks: usize,
}

impl Allocator {
    pub fn is_real(&self) -> bool {
        self.real.is_some()
    }

    fn take<T: Zeroable>(&mut self, length: usize) -> *mut [T] {
        const { assert!(align_of::<T>() <= ALIGNMENT) };
        let size = (size_of::<T>() * length).next_multiple_of(ALIGNMENT);
        let start = match self.real {
            Some((start, _)) => start.wrapping_add(self.size),
            None => {
                let start = self.scratch.push_mut(vec![0; size + ALIGNMENT]).as_mut_ptr();
                start.wrapping_add(start.align_offset(ALIGNMENT))
            }
        };
        self.size += size;
        slice_from_raw_parts_mut(start.cast(), length)
    }
}

impl SharedMemory for Allocator {
    fn processes(&self) -> usize {
        process::count()
    }

    fn slice<T: Zeroable + Sync>(&mut self, length: usize) -> &'static [T] {
        // SAFETY: the memory is zeroed, aligned, and handed out once.
        unsafe { &*self.take(length) }
    }

    fn locked<T: Zeroable + Send, Row: Zeroable + Send>(&mut self, rows: usize) -> Locked<T, Row> {
        let lock = self.real.map_or(null_mut(), |(_, locks)| locks.wrapping_add(self.locks).cast());
        self.locks += 1;
        Locked(Box::leak(Box::new(Guarded {
            lock,
            data: self.take::<T>(1).cast(),
            rows: self.take(rows),
        })))
    }
}

struct Guarded<T, Row> {
    lock: *mut LWLock,
    data: *mut T,
    rows: *mut [Row],
}

// SAFETY: the data is reached only under the lock.
unsafe impl<T, Row> Sync for Guarded<T, Row> {}

impl<T, Row> Lock<T, Row> for Guarded<T, Row> {
    fn hold(&self, may_wait: bool, change: &mut dyn FnMut(&mut T, &mut [Row])) {
        // SAFETY: the lock is in shared memory, and nothing else reaches the data.
        unsafe {
            if let Some(_held) = Held::acquire_if(may_wait, self.lock, LWLockMode::LW_EXCLUSIVE) {
                change(&mut *self.data, &mut *self.rows);
            }
        }
    }
}

pub struct Layout {
    /// Runs in the postmaster: once to measure, and then at the start and again after each crash.
    pub allocate: fn(&mut Allocator),
    pub after_preloads: fn(),
}

static LAYOUT: Local<OnceCell<Layout>> = Local(OnceCell::new());
static SIZE: Local<Cell<usize>> = Local(Cell::new(0));
static NEXT_REQUEST: super::NextHook<pg_sys::shmem_request_hook_type> = super::NextHook::none();
static NEXT_STARTUP: super::NextHook<pg_sys::shmem_startup_hook_type> = super::NextHook::none();

/// Call it once, while the library loads.
pub fn request(layout: Layout) {
    LAYOUT.get_or_init(|| layout);
    super::hook!(shmem_request_hook, ask, NEXT_REQUEST);
    super::hook!(shmem_startup_hook, create, NEXT_STARTUP);
}

fn with_layout(next: Option<unsafe extern "C-unwind" fn()>, body: impl FnOnce(&Layout)) {
    if let Some(next) = next {
        // SAFETY: the next hook is called as Postgres would call it.
        unsafe { next() }
    }
    boundary(|| Ok(LAYOUT.get().map(body)));
}

unsafe extern "C-unwind" fn ask() {
    with_layout(NEXT_REQUEST.get(), |layout| {
        let mut measured = Allocator::default();
        (layout.allocate)(&mut measured);
        SIZE.set(measured.size);
        // SAFETY: this hook is where these are called.
        unsafe {
            pg_sys::RequestAddinShmemSpace(measured.size);
            pg_sys::RequestNamedLWLockTranche(NAME.as_ptr(), measured.locks as i32);
        }
        (layout.after_preloads)();
    });
}

unsafe extern "C-unwind" fn create() {
    with_layout(NEXT_STARTUP.get(), |layout| {
        // SAFETY: this much was requested, aligned as we need, and no other process runs.
        let real = unsafe {
            let start: *mut u8 =
                pg_sys::ShmemInitStruct(NAME.as_ptr(), SIZE.get(), &mut false).cast();
            start.write_bytes(0, SIZE.get());
            Some((start, pg_sys::GetNamedLWLockTranche(NAME.as_ptr())))
        };
        let mut memory = Allocator { real, ..Allocator::default() };
        (layout.allocate)(&mut memory);
        assert_eq!(memory.size, SIZE.get(), "shared memory is divided as it was measured");
    });
}
