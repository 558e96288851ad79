//! Timers of our own. Those of Postgres cannot follow the CPU clock, or be set again by their handler.

use super::optional::{TIMER_CREATE, checked};
use std::ffi::c_int;
use std::io;
use std::ptr::{null, null_mut};
use traffic_control_core::base::time::{Nanos, SECOND};

#[derive(Clone, Copy)]
pub struct Timer(libc::timer_t);

fn timespec(time: Nanos) -> libc::timespec {
    libc::timespec { tv_sec: time / SECOND, tv_nsec: time % SECOND }
}

/// Gives the handler a real-time signal that nothing else in the process uses.
fn claim_signal(handler: extern "C" fn(c_int)) -> Option<c_int> {
    // Libraries that want one take it from either end of the range.
    (libc::SIGRTMIN() + 7..libc::SIGRTMAX()).find(|&signal| {
        // SAFETY: a zeroed `sigaction` is valid, and the handler is static.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, null(), &raw mut action);
            let is_free = action.sa_sigaction == libc::SIG_DFL;
            (action.sa_sigaction, action.sa_flags) = (handler as usize, libc::SA_RESTART);
            is_free && libc::sigaction(signal, &raw const action, null_mut()) == 0
        }
    })
}

impl Timer {
    /// It lasts as long as the process, and signals only the calling thread.
    pub fn new(clock: libc::clockid_t, handler: extern "C" fn(c_int)) -> io::Result<Self> {
        if !TIMER_CREATE.is_allowed() {
            return Err(io::Error::other("timer_create is forbidden"));
        }
        let signal = claim_signal(handler).ok_or_else(|| io::Error::other("no signal is free"))?;
        let mut timer = null_mut();
        // SAFETY: a zeroed `sigevent` is valid, and the call writes only to `timer`.
        let failed = unsafe {
            let mut event: libc::sigevent = std::mem::zeroed();
            (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_THREAD_ID, signal);
            event.sigev_notify_thread_id = libc::gettid();
            libc::timer_create(clock, &raw mut event, &raw mut timer) != 0
        };
        if failed { Err(io::Error::last_os_error()) } else { Ok(Self(timer)) }
    }

    /// Fires when its clock shows `time`, and then every `period` unless that is zero. Safe in a handler.
    pub fn set(self, time: Nanos, period: Nanos) {
        let setting = libc::itimerspec { it_value: timespec(time), it_interval: timespec(period) };
        // SAFETY: the timer exists.
        unsafe { libc::timer_settime(self.0, libc::TIMER_ABSTIME, &raw const setting, null_mut()) };
    }
}

/// Runs the body of a signal handler, which must leave `errno` as it was.
pub fn keeping_errno(body: impl FnOnce()) {
    // SAFETY: this thread's `errno`.
    unsafe {
        let errno = *libc::__errno_location();
        body();
        *libc::__errno_location() = errno;
    }
}

/// Makes each system call that a timer needs, with one that never fires.
pub fn try_out() -> io::Result<()> {
    let mut timer = null_mut();
    // SAFETY: zeroed values are valid, and a setting of zero leaves the timer stopped.
    unsafe {
        checked(libc::timer_create(libc::CLOCK_THREAD_CPUTIME_ID, null_mut(), &raw mut timer))?;
        let set = checked(libc::timer_settime(timer, 0, &std::mem::zeroed(), null_mut()));
        libc::timer_delete(timer);
        set
    }
}
