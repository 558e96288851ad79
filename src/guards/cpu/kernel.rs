//! This process and the kernel's scheduler.

use crate::pg::optional::SCHED_SETATTR;
use crate::pg::{Local, clock};
use pgrx::pg_sys;
use std::cell::{Cell, LazyCell, OnceCell};
use std::fs::File;
use std::os::unix::fs::FileExt;
use traffic_control_core::base::time::{MILLISECOND, Nanos};

/// Longer than the kernel's own slice, so that a process with that one goes first when it wakes.
const LONG_SLICE: Nanos = 20 * MILLISECOND;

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

/// The ticks that the hypervisor has taken from the machine's CPUs, and all their ticks.
pub fn stolen_time() -> Option<(u64, u64)> {
    let mut text = [0; 256];
    let length = File::open("/proc/stat").ok()?.read_at(&mut text, 0).ok()?;
    // The first line sums all CPUs, and its eighth number is the steal time.
    let numbers = str::from_utf8(&text[..length]).ok()?.split_ascii_whitespace().skip(1).take(8);
    let ticks: Vec<u64> = numbers.map_while(|it| it.parse().ok()).collect();
    Some((*ticks.get(7)?, ticks.iter().sum()))
}

/// The client's message that has started a program.
static STARTS_A_PROGRAM: Local<Cell<i64>> = Local(Cell::new(0));

/// A program would inherit the scheduling policy, so the rest of this message runs under the usual one.
///
/// # Safety
/// `statement` is null or a utility statement.
#[inline]
pub unsafe fn restore_for_copy_program(statement: *const pg_sys::Node) {
    // SAFETY: the caller's promise, and the tag says what it is.
    if unsafe {
        crate::pg::tag(statement) == pg_sys::NodeTag::T_CopyStmt
            && (*statement.cast::<pg_sys::CopyStmt>()).is_program
    } {
        STARTS_A_PROGRAM.set(clock::message_timestamp());
        set_batch_scheduling(false);
    }
}

/// While it is on, this process does not take a CPU from another by waking.
/// It also asks for a long slice, so that a recent kernel lets a process with the usual one go first.
pub fn set_batch_scheduling(is_on: bool) {
    /// The slice that the process had before, while batch scheduling is on.
    static USUAL_SLICE: Local<Cell<Option<u64>>> = Local(Cell::new(None));
    let is_on = is_on && STARTS_A_PROGRAM.get() != clock::message_timestamp();
    if USUAL_SLICE.get().is_some() == is_on {
        return;
    }
    // SAFETY: all zeros is a valid value.
    let mut settings: libc::sched_attr = unsafe { std::mem::zeroed() };
    // SAFETY: writes at most that many bytes.
    let is_read = SCHED_SETATTR.is_allowed()
        && unsafe {
            libc::syscall(libc::SYS_sched_getattr, 0, &raw mut settings, size_of_val(&settings), 0)
                == 0
        };
    // A policy that the operator chose is left alone.
    static IS_ORDINARY: Local<OnceCell<bool>> = Local(OnceCell::new());
    let is_ordinary =
        *IS_ORDINARY.get_or_init(|| settings.sched_policy == libc::SCHED_OTHER as u32);
    let usual_slice = USUAL_SLICE.replace(is_on.then_some(settings.sched_runtime));
    (settings.sched_policy, settings.sched_runtime) = match usual_slice {
        None => (libc::SCHED_BATCH as u32, LONG_SLICE as u64),
        Some(usual) => (libc::SCHED_OTHER as u32, usual),
    };
    if is_read && is_ordinary {
        // SAFETY: changes only how this thread is scheduled.
        unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const settings, 0) };
    }
}
