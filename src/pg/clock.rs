//! The clocks. All of these are safe in a signal handler.

use traffic_control_core::base::time::{MICROSECOND, Nanos, SECOND, UnixMicros};

/// From 1970 to 2000, where Postgres's timestamps start.
const POSTGRES_EPOCH: UnixMicros = 946_684_800_000_000;

#[inline]
fn read(clock: libc::clockid_t) -> Nanos {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: writes to `time`, or fails and leaves it zero.
    unsafe { libc::clock_gettime(clock, &raw mut time) };
    time.tv_sec * SECOND + time.tv_nsec
}

/// Monotonic, and the same in every process.
#[inline]
pub fn now() -> Nanos {
    read(libc::CLOCK_MONOTONIC)
}

pub fn date() -> UnixMicros {
    read(libc::CLOCK_REALTIME) / MICROSECOND
}

/// The date of a moment on the monotonic clock.
pub fn date_of(moment: Nanos) -> UnixMicros {
    date() + (moment - now()) / MICROSECOND
}

/// Infinities stay the smallest and the largest number.
pub fn date_of_timestamp(timestamp: pgrx::pg_sys::TimestampTz) -> UnixMicros {
    if timestamp == i64::MIN { timestamp } else { timestamp.saturating_add(POSTGRES_EPOCH) }
}

pub fn timestamp_in(delay: Nanos) -> pgrx::pg_sys::TimestampTz {
    date() - POSTGRES_EPOCH + delay / MICROSECOND
}

/// The CPU that this process has used. Unlike the other clocks, it takes a system call.
pub fn cpu() -> Nanos {
    read(libc::CLOCK_THREAD_CPUTIME_ID)
}

/// Zero if the process is gone.
pub fn cpu_of(pid: libc::pid_t) -> Nanos {
    let mut clock = 0;
    // SAFETY: writes to `clock`.
    match unsafe { libc::clock_getcpuclockid(pid, &raw mut clock) } {
        0 => read(clock),
        _ => 0,
    }
}

/// When the client's current message came.
#[inline]
pub fn message_timestamp() -> pgrx::pg_sys::TimestampTz {
    // SAFETY: reads a variable.
    unsafe { super::raw::GetCurrentStatementStartTimestamp() }
}
