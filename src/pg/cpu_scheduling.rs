//! This process and the kernel's scheduler.

use super::Local;
use pgrx::pg_sys;
use std::cell::{Cell, LazyCell};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::ptr::null_mut;
use traffic_control_core::time::Nanos;

/// How long this process has been ready to run without a CPU. `None` if the kernel does not say.
pub fn time_waited_for_cpu() -> Option<Nanos> {
    static FILE: Local<LazyCell<Option<File>>> = Local(LazyCell::new(|| {
        // SAFETY: only counts a descriptor that Postgres did not open.
        unsafe { pg_sys::AcquireExternalFD() }.then(|| File::open("/proc/self/schedstat").ok())?
    }));
    let mut text = [0; 64];
    let length = FILE.as_ref()?.read_at(&mut text, 0).ok()?;
    str::from_utf8(&text[..length]).ok()?.split(' ').nth(1)?.parse().ok()
}

/// Lets a process that has woken up have this CPU. It would otherwise wait for the kernel's next tick,
/// and `sched_yield` does not help, since each backend may be a scheduling group of its own.
pub fn make_way() {
    let shortest = libc::timespec { tv_sec: 0, tv_nsec: 1000 };
    // SAFETY: only sleeps.
    unsafe { libc::nanosleep(&raw const shortest, null_mut()) };
}

/// While it is on, this process does not take a CPU from another by waking, and its sleeps are exact.
pub fn set_unhurried(is_unhurried: bool) {
    static IS_UNHURRIED: Local<Cell<bool>> = Local(Cell::new(false));
    if IS_UNHURRIED.replace(is_unhurried) == is_unhurried {
        return;
    }
    // A policy that the operator chose is left alone.
    // SAFETY: only reads.
    static IS_ORDINARY: Local<LazyCell<bool>> =
        Local(LazyCell::new(|| unsafe { libc::sched_getscheduler(0) } == libc::SCHED_OTHER));
    let policy = if is_unhurried { libc::SCHED_BATCH } else { libc::SCHED_OTHER };
    // SAFETY: changes only how this thread is scheduled. A slack of zero is the default.
    unsafe {
        if **IS_ORDINARY {
            libc::sched_setscheduler(0, policy, &std::mem::zeroed());
        }
        libc::prctl(libc::PR_SET_TIMERSLACK, libc::c_ulong::from(is_unhurried));
    }
}
