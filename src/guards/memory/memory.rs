//! The memory of processes as the kernel sees it, and the moment when a statement's has been freed.

use super::{Local, global, process, raw};
use pgrx::pg_sys::{self, MemoryContext, MemoryContextCallback};
use std::cell::{Cell, LazyCell, UnsafeCell};
use std::ffi::c_void;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::{Duration, UNIX_EPOCH};
use traffic_control_core::base::size::Bytes;
use traffic_control_core::base::time::UnixMicros;
use traffic_control_core::guards::memory::process_memory::{self, ProcessMemory};

/// Not for the postmaster, whose children would inherit the file.
pub fn own() -> Option<ProcessMemory> {
    static STATM: Local<LazyCell<Option<File>>> = Local(LazyCell::new(|| {
        let file = File::open("/proc/self/statm").ok()?;
        // SAFETY: counts the descriptor, for which it may close one that Postgres can open again.
        unsafe { pg_sys::ReserveExternalFD() };
        Some(file)
    }));
    read_statm(STATM.as_ref()?)
}

pub fn of(pid: i32) -> Option<ProcessMemory> {
    read_statm(&File::open(format!("/proc/{pid}/statm")).ok()?)
}

fn read_statm(file: &File) -> Option<ProcessMemory> {
    let mut text = [0; 160];
    let length = file.read_at(&mut text, 0).ok()?;
    // SAFETY: reads a constant.
    let page_size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
    ProcessMemory::parse(str::from_utf8(&text[..length]).ok()?, page_size as Bytes)
}

/// Whether the heap has another size than at the last call. It takes no system call.
pub fn heap_has_changed() -> bool {
    static END: Local<Cell<usize>> = Local(Cell::new(0));
    // SAFETY: with zero, it only reads where the heap ends.
    let end = unsafe { libc::sbrk(0) }.addr();
    END.replace(end) != end
}

/// The dynamic shared memory that this process has attached. Older segments, such as those of the
/// statistics, are left out if the kernel knows their age.
pub fn own_segments(made_since: UnixMicros) -> Bytes {
    let since = UNIX_EPOCH + Duration::from_micros(made_since.max(0) as u64);
    let is_older = |path| fs::metadata(path).and_then(|it| it.created()).is_ok_and(|at| at < since);
    let maps = fs::read("/proc/self/maps").unwrap_or_default();
    let maps = String::from_utf8_lossy(&maps);
    process_memory::segments(&maps).filter(|&(path, _)| !is_older(path)).map(|(_, size)| size).sum()
}

/// All that this process has written to temporary files, and its finished workers.
pub fn own_temp_written() -> Bytes {
    global!(pgBufferUsage).temp_blks_written * Bytes::from(pg_sys::BLCKSZ)
}

/// A callback that is in at most one context's list at a time.
struct Callback {
    entry: UnsafeCell<MemoryContextCallback>,
    is_registered: Cell<bool>,
}

impl Callback {
    const fn new(function: unsafe extern "C-unwind" fn(*mut c_void)) -> Local<Self> {
        let (arg, next) = (std::ptr::null_mut(), std::ptr::null_mut());
        let entry = UnsafeCell::new(MemoryContextCallback { func: Some(function), arg, next });
        Local(Self { entry, is_registered: Cell::new(false) })
    }

    fn register(&'static self, context: MemoryContext) {
        if !context.is_null() && !self.is_registered.replace(true) {
            // SAFETY: the entry is static, and in no list.
            unsafe { raw::MemoryContextRegisterResetCallback(context, self.entry.get()) };
        }
    }
}

static AFTER_MESSAGE: Local<Callback> = Callback::new(message_ended);
static AFTER_TRANSACTION: Local<Callback> = Callback::new(transaction_ended);
static FREED: Local<Cell<fn() -> bool>> = Local(Cell::new(|| false));

/// Calls `freed` when the client's message has been dealt with, an abort included, and before the
/// client is told that it may send the next. If that returns true, then again after the transaction.
/// It must not panic.
pub fn after_message(freed: fn() -> bool) {
    FREED.set(freed);
    AFTER_MESSAGE.register(global!(MessageContext));
}

pub fn awaits_end_of_message() -> bool {
    AFTER_MESSAGE.is_registered.get()
}

unsafe extern "C-unwind" fn message_ended(_: *mut c_void) {
    // SAFETY: Postgres is about to do the same, and has taken this callback off the list. A planner's
    // memory is in there.
    unsafe { raw::MemoryContextResetOnly(pg_sys::MessageContext) };
    AFTER_MESSAGE.is_registered.set(false);
    if FREED.get()() && (process::is_in_transaction() || process::is_in_transaction_block()) {
        AFTER_TRANSACTION.register(global!(TopTransactionContext));
    }
}

unsafe extern "C-unwind" fn transaction_ended(_: *mut c_void) {
    AFTER_TRANSACTION.is_registered.set(false);
    AFTER_MESSAGE.register(global!(MessageContext));
}
