//! This process and the kernel's scheduler.

use super::{Local, machine};
use pgrx::pg_sys;
use std::cell::{Cell, LazyCell};
use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::ptr::null_mut;
use std::str::FromStr;
use traffic_control_core::time::{MICROSECOND, Nanos};

/// A shorter sleep may be over before the kernel has switched to another process.
const SHORTEST_SLEEP: Nanos = 15 * MICROSECOND;
/// The kernel counts the processes that are ready CPU by CPU, which on more costs more than it saves.
const MOST_CPUS_TO_COUNT: usize = 32;

fn open(path: &str) -> Option<File> {
    // SAFETY: only counts a descriptor that Postgres did not open.
    unsafe { pg_sys::AcquireExternalFD() }.then(|| File::open(path).ok())?
}

/// Of the words that spaces and slashes divide the file into.
fn number_in<T: FromStr>(file: &File, position: usize) -> Option<T> {
    let mut text = [0; 64];
    let length = file.read_at(&mut text, 0).ok()?;
    str::from_utf8(text[..length].split(|byte| b" /".contains(byte)).nth(position)?)
        .ok()?
        .parse()
        .ok()
}

/// How long this process has been ready to run without a CPU. `None` if the kernel does not say.
pub fn time_waited_for_cpu() -> Option<Nanos> {
    static FILE: Local<LazyCell<Option<File>>> =
        Local(LazyCell::new(|| open("/proc/self/schedstat")));
    number_in(FILE.as_ref()?, 1)
}

/// Whether only the holders of turns are ready to run, and each has a CPU. An idle CPU is not enough:
/// the kernel may queue a process that wakes behind a busy one all the same.
fn nobody_waits_for_a_cpu(holders: usize) -> bool {
    static COUNT: Local<LazyCell<Option<(File, usize)>>> = Local(LazyCell::new(|| {
        let cpus = Some(machine::allowed_cpus()).filter(|&cpus| cpus <= MOST_CPUS_TO_COUNT)?;
        // A container may put a file of its own there, which is slow and out of date.
        let device = |path| std::fs::metadata(path).ok().map(|it| it.dev());
        (device("/proc/loadavg") == device("/proc"))
            .then(|| Some((open("/proc/loadavg")?, cpus)))?
    }));
    COUNT.as_ref().is_some_and(|(file, cpus)| {
        number_in(file, 3).is_some_and(|ready: usize| ready <= holders.min(*cpus))
    })
}

/// Lets a process that has woken up have this CPU. It would otherwise wait for the kernel's next tick,
/// and `sched_yield` does not help, since each backend may be a scheduling group of its own.
pub fn make_way(holders: usize) {
    if !nobody_waits_for_a_cpu(holders) {
        let shortest = libc::timespec { tv_sec: 0, tv_nsec: SHORTEST_SLEEP };
        // SAFETY: only sleeps.
        unsafe { libc::nanosleep(&raw const shortest, null_mut()) };
    }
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
