//! The system calls and files that the extension can do without.
//!
//! A seccomp filter, such as systemd's `SystemCallFilter`, kills a process for a call that it forbids.
//! So the postmaster tries each call once in a child, and no process makes one that killed the child.

use super::{Local, child, machine, timer};
use std::cell::OnceCell;
use std::io;

pub struct OptionalCall {
    name: &'static str,
    /// What the extension does without it.
    without: &'static str,
    /// Makes the call in a way that changes nothing.
    attempt: fn() -> io::Result<()>,
}

/// Each line defines a constant, and has the call tried at the start and shown in `status`.
macro_rules! calls {
    ($($constant:ident: $name:literal, $attempt:expr, $without:literal;)*) => {
        $(pub const $constant: OptionalCall = OptionalCall { name: $name, without: $without, attempt: $attempt };)*
        const CALLS: &[OptionalCall] = &[$($constant),*];
    };
}

calls! {
    PRCTL: "prctl", keep_timer_slack, "the trial of a forbidden call may dump core";
    SCHED_SETATTR: "sched_setattr", keep_scheduling, "short statements may wait longer for a CPU";
    SCHED_GETAFFINITY: "sched_getaffinity", machine::try_affinity, "all CPUs count as usable";
    TIMER_CREATE: "timer_create", timer::try_out, "cancel_after stops nothing, and pauses come late";
}

const FILES: [(&str, &str); 3] = [
    ("/proc/meminfo", "the memory guard follows only a cgroup's limit or memory_limit"),
    ("/proc/self/statm", "the memory of statements is not measured"),
    ("/proc/self/schedstat", "waits for a CPU are estimated"),
];

/// The calls that are not to be made, and why.
static FORBIDDEN: Local<OnceCell<Vec<(&str, String)>>> = Local(OnceCell::new());

/// For the postmaster, before any of the calls is made.
pub fn try_all() {
    let mut forbidden = Vec::new();
    for call in CALLS {
        let may_prevent_core_dump =
            call.name != PRCTL.name && forbidden.iter().all(|(name, _)| *name != PRCTL.name);
        let survived = child::run(|| {
            if may_prevent_core_dump {
                // SAFETY: changes only a flag of the child.
                unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0 as libc::c_ulong) };
            }
            u8::from((call.attempt)().is_err())
        });
        forbidden.extend(survived.err().map(|error| (call.name, format!("a trial {error}"))));
    }
    FORBIDDEN.get_or_init(|| forbidden);
}

impl OptionalCall {
    /// Whether making the call is safe. It may still return an error.
    pub fn is_allowed(&self) -> bool {
        self.why_forbidden().is_none()
    }

    fn why_forbidden(&self) -> Option<&'static String> {
        FORBIDDEN.0.get()?.iter().find(|(name, _)| *name == self.name).map(|(_, why)| why)
    }
}

/// What does not work at present, why, and what the extension does without it.
pub fn unavailable() -> Option<String> {
    let calls = CALLS.iter().filter_map(|call| {
        let failure = || Some((call.attempt)().err()?.to_string());
        Some((call.name, call.why_forbidden().cloned().or_else(failure)?, call.without))
    });
    let files = FILES.into_iter().filter_map(|(path, without)| match std::fs::read(path) {
        Ok(text) => text.is_empty().then(|| (path, "it is empty".to_owned(), without)),
        Err(error) => Some((path, error.to_string(), without)),
    });
    let all = calls.chain(files).map(|(name, why, without)| format!("{name}: {why}, so {without}"));
    all.reduce(|first, next| first + "; " + &next)
}

/// For a call that returns a negative number and sets `errno` if it fails.
pub fn checked(result: impl Into<i64>) -> io::Result<()> {
    if result.into() < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

fn keep_timer_slack() -> io::Result<()> {
    // SAFETY: sets the slack to what it is.
    checked(unsafe {
        let slack = libc::prctl(libc::PR_GET_TIMERSLACK).max(0);
        libc::prctl(libc::PR_SET_TIMERSLACK, slack as libc::c_ulong)
    })
}

fn keep_scheduling() -> io::Result<()> {
    // SAFETY: all zeros is a valid value, and the first call writes at most its size. The second sets
    // what the first has read.
    unsafe {
        let mut settings: libc::sched_attr = std::mem::zeroed();
        let size = size_of_val(&settings);
        checked(libc::syscall(libc::SYS_sched_getattr, 0, &raw mut settings, size, 0))?;
        checked(libc::syscall(libc::SYS_sched_setattr, 0, &raw const settings, 0))
    }
}
