//! The timer behind `cancel_after` and probes. It is our own, so `statement_timeout` is untouched.

use crate::pg::report::{Fallible, check_for_interrupts};
use crate::pg::{Local, bytes, clock, process, raw};
use crate::shmem::PerProcess;
use pgrx::pg_sys;
use std::cell::{Cell, LazyCell};
use std::ffi::c_int;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicPtr};
use traffic_control_core::config::Measure;
use traffic_control_core::gate::Cutoff;
use traffic_control_core::model::Cost;
use traffic_control_core::time::{MILLISECOND, Nanos, SECOND};

const LONGEST_PERIOD: Nanos = 10 * MILLISECOND;
/// A function may catch the cancel. It has this long to clean up before the next.
const BETWEEN_CANCELS: Nanos = SECOND;

// SAFETY: first used in a backend, which has set up its timeouts by then.
static TIMER: Local<LazyCell<c_int>> =
    Local(LazyCell::new(|| unsafe { raw::RegisterTimeout(raw::ANY_USER_TIMEOUT, tick) }));
static ARMED: Local<Cell<bool>> = Local(Cell::new(false));

// Shared with the signal handler.
static WALL_DEADLINE: AtomicI64 = AtomicI64::new(Nanos::MAX);
static CPU_DEADLINE: AtomicI64 = AtomicI64::new(Nanos::MAX);
static FINISHED_WORKERS_CPU: AtomicPtr<AtomicI64> = AtomicPtr::new(std::ptr::null_mut());
/// When it last cancelled the statement, or zero.
static CANCELLED_AT: AtomicI64 = AtomicI64::new(0);
static COMMITTING: AtomicBool = AtomicBool::new(false);
static CANCELLED_FOR_CPU: AtomicBool = AtomicBool::new(false);

#[inline]
pub fn is_armed() -> bool {
    ARMED.get()
}

/// `cutoffs` are in the order of [`Measure`].
pub fn arm(cutoffs: [Option<Cutoff>; 2], already_used: Cost, me: &'static PerProcess) {
    let left = |measure: Measure| {
        Some((cutoffs[measure as usize]?.after - already_used.by(measure)).max(0))
    };
    let (cpu, wall) = (left(Measure::Cpu), left(Measure::Wall));
    // No timer counts the CPU of several processes, so that has to be looked at often.
    let period = cpu.map_or(LONGEST_PERIOD, |cpu| (cpu / 20).clamp(MILLISECOND, LONGEST_PERIOD));
    let Some(first) = wall.into_iter().chain(cpu.map(|_| period)).min() else {
        return;
    };
    FINISHED_WORKERS_CPU.store(std::ptr::from_ref(&me.worker_cpu).cast_mut(), SeqCst);
    WALL_DEADLINE.store(wall.map_or(Nanos::MAX, |left| clock::now() + left), SeqCst);
    CPU_DEADLINE.store(cpu.map_or(Nanos::MAX, |left| clock::cpu() + left), SeqCst);
    let timer = **TIMER;
    ARMED.set(true);
    // The extra millisecond keeps the two clocks' rounding from making the first tick too early.
    // SAFETY: the timer is registered, and it is the only one we use.
    unsafe {
        raw::enable_timeout_every(
            timer,
            clock::timestamp_in(first + MILLISECOND),
            (period / MILLISECOND) as c_int,
        )
    };
}

/// Stops the timer, and takes back a cancel of ours that came too late for this statement.
#[inline]
pub fn disarm() {
    if !ARMED.replace(false) {
        return;
    }
    // SAFETY: the timer is registered. Once it is off, nothing of ours sets the flag.
    unsafe {
        raw::disable_timeout(**TIMER, false);
        if CANCELLED_AT.swap(0, SeqCst) != 0
            && !raw::get_timeout_indicator(raw::STATEMENT_TIMEOUT, false)
        {
            (&raw mut pg_sys::QueryCancelPending).write_volatile(0);
        }
    }
}

/// A procedure's commit would take a cancel as leave to stop waiting for its synchronous standby. So
/// the timer is silent from just before a commit, where an earlier cancel is served, until after it.
#[inline]
pub fn before_commit() -> Fallible<()> {
    if !is_armed() {
        return Ok(());
    }
    COMMITTING.store(true, SeqCst);
    check_for_interrupts()
}

#[inline]
pub fn after_commit_or_abort() {
    COMMITTING.store(false, Relaxed);
}

fn is_cancel_pending() -> bool {
    // SAFETY: a flag that signal handlers set.
    unsafe { (&raw const pg_sys::QueryCancelPending).read_volatile() != 0 }
}

/// The measure whose cutoff caused the error that was just caught, if one did.
pub fn cause_of_error() -> Option<Measure> {
    let served = is_armed() && CANCELLED_AT.load(SeqCst) != 0 && !is_cancel_pending();
    // SAFETY: there is an error on the stack, whose untranslated message is a constant or a copy.
    let is_cancel = || unsafe { bytes((*pg_sys::CopyErrorData()).message_id) } == b"canceling statement due to user request";
    (served && is_cancel())
        .then(|| if CANCELLED_FOR_CPU.load(SeqCst) { Measure::Cpu } else { Measure::Wall })
}

fn cpu_with_workers() -> Nanos {
    // SAFETY: `arm` pointed it at shared memory.
    let finished = unsafe { &*FINISHED_WORKERS_CPU.load(SeqCst) }.load(SeqCst);
    clock::cpu() + finished + process::cpu_of_workers(process::me())
}

/// Runs in a signal handler.
extern "C" fn tick() {
    let (now, cancelled_at) = (clock::now(), CANCELLED_AT.load(SeqCst));
    if COMMITTING.load(SeqCst)
        || is_cancel_pending()
        || (cancelled_at != 0 && now - cancelled_at < BETWEEN_CANCELS)
    {
        return;
    }
    let out_of_time = now >= WALL_DEADLINE.load(SeqCst);
    let cpu_deadline = CPU_DEADLINE.load(SeqCst);
    if out_of_time || (cpu_deadline != Nanos::MAX && cpu_with_workers() >= cpu_deadline) {
        CANCELLED_FOR_CPU.store(!out_of_time, SeqCst);
        CANCELLED_AT.store(now, SeqCst);
        // SAFETY: what the handler of SIGINT sets. The timeout machinery sets the latch.
        unsafe {
            (&raw mut pg_sys::QueryCancelPending).write_volatile(1);
            (&raw mut pg_sys::InterruptPending).write_volatile(1);
        }
    }
}
