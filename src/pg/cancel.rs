//! Cancels the running statement at a deadline, leaving `statement_timeout` untouched.
//!
//! The timer is set only if it would fire too late, and is never stopped, so a run of short statements
//! makes no system call. When it fires early, its handler sets it again.

use super::report::{Fallible, Report, check_for_interrupts};
use super::timer::{Timer, keeping_errno};
use super::{Local, bytes, clock, flag, global, raw};
use pgrx::pg_sys;
use std::cell::{Cell, OnceCell};
use std::ffi::c_int;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, compiler_fence};
use traffic_control_core::base::time::{MILLISECOND, Nanos, SECOND};
use traffic_control_core::policy::config::Measure;

const NEVER: Nanos = Nanos::MAX;
const LONGEST_PERIOD: Nanos = 10 * MILLISECOND;
/// A function may catch the cancel. It has this long to clean up before the next.
const BETWEEN_CANCELS: Nanos = SECOND;

/// The CPU of the process and its parallel workers. It is called in a signal handler.
pub type CpuClock = fn() -> Nanos;

/// The handler only reads it, and only once it is set.
static TIMER: Local<OnceCell<Option<(Timer, CpuClock)>>> = Local(OnceCell::new());
#[unsafe(link_section = ".data.every_statement")]
static IS_ARMED: Local<Cell<bool>> = Local(Cell::new(false));

// Shared with the signal handler.
#[unsafe(link_section = ".data.every_statement")]
static FIRES_AT: AtomicI64 = AtomicI64::new(NEVER);
#[unsafe(link_section = ".data.every_statement")]
static DEADLINE: AtomicI64 = AtomicI64::new(NEVER);
#[unsafe(link_section = ".data.every_statement")]
static CPU_DEADLINE: AtomicI64 = AtomicI64::new(NEVER);
static PERIOD: AtomicI64 = AtomicI64::new(LONGEST_PERIOD);
/// When it last cancelled the statement, or zero.
#[unsafe(link_section = ".data.every_statement")]
static CANCELLED_AT: AtomicI64 = AtomicI64::new(0);
static CANCELLED_FOR_CPU: AtomicBool = AtomicBool::new(false);
#[unsafe(link_section = ".data.every_statement")]
static IS_COMMITTING: AtomicBool = AtomicBool::new(false);

#[inline]
pub fn arm(deadline: Option<Nanos>, cpu_left: Option<Nanos>, cpu_clock: CpuClock) {
    IS_ARMED.set(true);
    let mut first = deadline.unwrap_or(NEVER);
    DEADLINE.store(first, Relaxed);
    if let Some(left) = cpu_left {
        std::hint::cold_path();
        // No timer counts the CPU of several processes, so that has to be looked at often.
        PERIOD.store((left / 20).clamp(MILLISECOND, LONGEST_PERIOD), Relaxed);
        CPU_DEADLINE.store(cpu_clock() + left, Relaxed);
        first = first.min(clock::now() + PERIOD.load(Relaxed));
    }
    compiler_fence(SeqCst);
    if first < FIRES_AT.load(Relaxed) {
        start_timer(first, cpu_clock);
    }
}

#[cold]
fn start_timer(time: Nanos, cpu_clock: CpuClock) {
    let create = || {
        let complain =
            |error| Report::note(format!("no timer, so nothing is stopped: {error}")).log();
        Some((Timer::new(libc::CLOCK_MONOTONIC, fire).map_err(complain).ok()?, cpu_clock))
    };
    if let Some((timer, _)) = TIMER.get_or_init(create) {
        FIRES_AT.store(time, SeqCst);
        timer.set(time.max(1), 0);
    }
}

/// Cancels the statement now, unless it is committing.
pub fn now() {
    if !is_committing() {
        IS_ARMED.set(true);
        CANCELLED_AT.store(clock::now(), SeqCst);
        signal_like_statement_timeout();
    }
}

pub fn is_committing() -> bool {
    IS_COMMITTING.load(Relaxed)
}

/// Also takes back a cancel of ours that came too late for this statement.
#[inline]
pub fn disarm() {
    if !IS_ARMED.replace(false) {
        return;
    }
    DEADLINE.store(NEVER, Relaxed);
    CPU_DEADLINE.store(NEVER, Relaxed);
    compiler_fence(SeqCst);
    if CANCELLED_AT.load(Relaxed) != 0 {
        std::hint::cold_path();
        CANCELLED_AT.store(0, Relaxed);
        // SAFETY: reads a flag.
        if !unsafe { raw::get_timeout_indicator(raw::STATEMENT_TIMEOUT, false) } {
            flag!(QueryCancelPending = false);
        }
    }
}

/// A procedure's commit would take a cancel as leave to stop waiting for its synchronous standby. So
/// the timer is silent from just before a commit, where an earlier cancel is served, until after it.
#[inline]
pub fn before_commit() -> Fallible<()> {
    IS_COMMITTING.store(true, Relaxed);
    compiler_fence(SeqCst);
    if IS_ARMED.get() { check_for_interrupts() } else { Ok(()) }
}

#[inline]
pub fn after_commit_or_abort() {
    IS_COMMITTING.store(false, Relaxed);
}

/// The measure whose deadline caused the error that was just caught, if one did. A program or a
/// library that the signal interrupted fails in its own way, before Postgres has served the cancel.
pub fn cause_of_error() -> Option<Measure> {
    // SAFETY: there is an error on the stack, whose untranslated message is a constant or a copy.
    let message = || unsafe { bytes((*pg_sys::CopyErrorData()).message_id) };
    let is_ours = CANCELLED_AT.load(SeqCst) != 0
        && (flag!(QueryCancelPending) || message() == b"canceling statement due to user request");
    is_ours.then(|| if CANCELLED_FOR_CPU.load(SeqCst) { Measure::Cpu } else { Measure::Wall })
}

extern "C" fn fire(_: c_int) {
    keeping_errno(|| {
        FIRES_AT.store(NEVER, SeqCst);
        let (deadline, cpu_deadline) = (DEADLINE.load(SeqCst), CPU_DEADLINE.load(SeqCst));
        let is_armed = deadline.min(cpu_deadline) != NEVER;
        let Some(Some((timer, cpu_clock))) = TIMER.get().filter(|_| is_armed) else {
            return;
        };
        let (now, cancelled_at) = (clock::now(), CANCELLED_AT.load(SeqCst));
        let may_cancel = !IS_COMMITTING.load(SeqCst)
            && !flag!(QueryCancelPending)
            && (cancelled_at == 0 || now - cancelled_at >= BETWEEN_CANCELS);
        if may_cancel && (now >= deadline || (cpu_deadline != NEVER && cpu_clock() >= cpu_deadline))
        {
            CANCELLED_FOR_CPU.store(now < deadline, SeqCst);
            CANCELLED_AT.store(now, SeqCst);
            signal_like_statement_timeout();
        }
        let look_again = now + PERIOD.load(SeqCst);
        let next = match cpu_deadline {
            _ if now >= deadline => look_again,
            NEVER => deadline,
            _ => deadline.min(look_again),
        };
        FIRES_AT.store(next, SeqCst);
        timer.set(next, 0);
    });
}

/// The whole group, for the programs that `COPY` runs; a signal, for libraries that watch for one.
fn signal_like_statement_timeout() {
    let pid = global!(MyProcPid);
    // SAFETY: signals this backend, which leads a process group of its own, and its children.
    unsafe {
        libc::kill(-pid, libc::SIGINT);
        libc::kill(pid, libc::SIGINT);
    }
}
