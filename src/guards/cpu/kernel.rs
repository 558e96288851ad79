//! This process and the kernel's scheduler.

use crate::pg::optional::{PRCTL, SCHED_SETATTR};
use crate::pg::{Local, clock, machine};
use pgrx::pg_sys;
use std::cell::{Cell, LazyCell, OnceCell};
use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::ptr::null_mut;
use std::str::FromStr;
use traffic_control_core::base::time::{MICROSECOND, MILLISECOND, Nanos};

/// A shorter sleep may be over before the kernel has switched to another process.
const SHORTEST_SLEEP: Nanos = 15 * MICROSECOND;
const LONG_SLICE: Nanos = 20 * MILLISECOND;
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

/// While it is on, this process does not take a CPU from another by waking, and its sleeps are exact.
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
    // SAFETY: changes only how this thread is scheduled. A slack of zero is the default.
    unsafe {
        if is_read && is_ordinary {
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const settings, 0);
        }
        if PRCTL.is_allowed() {
            libc::prctl(libc::PR_SET_TIMERSLACK, libc::c_ulong::from(is_on));
        }
    }
}
