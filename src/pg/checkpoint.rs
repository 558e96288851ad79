//! A hook in `CHECK_FOR_INTERRUPTS`, where no lightweight lock or spinlock is held.
//!
//! Postgres has none. But when `ParallelMessagePending` is set, it calls a function that is harmless
//! without parallel workers, and that resets a memory context of its own. Our hook is a reset callback
//! on that context. It is installed in the postmaster, so every process has it.

pub use super::prod::prod;

use super::node::Node;
use super::timer::{Timer, keeping_errno};
use super::{Local, caller, cancel, clock, compat, flag, global, raw};
use pgrx::pg_sys::{self, MemoryContext, MemoryContextCallback};
use std::cell::{Cell, LazyCell, OnceCell};
use std::ffi::{c_int, c_void};
use std::ptr::null_mut;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::time::{MILLISECOND, Nanos};
use traffic_control_core::measure::quiet::Quiet;

/// The kernel looks at CPU timers only on its own tick, which may be rarer.
const TICK: Nanos = 2 * MILLISECOND;

/// It is set before any timer is, and the handlers only read it.
static QUIET: Local<OnceCell<&'static Quiet>> = Local(OnceCell::new());
static HOOK: Local<Cell<fn()>> = Local(Cell::new(|| ()));
static IS_PROVEN: Local<Cell<bool>> = Local(Cell::new(false));

type CheckpointCallback = Local<Cell<MemoryContextCallback>>;
const fn callback() -> CheckpointCallback {
    Local(Cell::new(MemoryContextCallback { func: None, arg: null_mut(), next: null_mut() }))
}
static ON_RESET: CheckpointCallback = callback();
static ON_CHILD_GONE: CheckpointCallback = callback();

static CPU_TIMER: Local<LazyCell<Option<Timer>>> =
    Local(LazyCell::new(|| Timer::new(libc::CLOCK_THREAD_CPUTIME_ID, on_timer).ok()));
static WALL_TIMER: Local<LazyCell<Option<Timer>>> =
    Local(LazyCell::new(|| Timer::new(libc::CLOCK_MONOTONIC, on_timer).ok()));

/// The context's name is no promise of Postgres's, so this tries the hook out.
pub fn install(hook: fn()) {
    compat::handle_parallel_messages();
    // SAFETY: memory contexts form a tree, which nothing changes meanwhile.
    let top = unsafe { Node::new(global!(TopMemoryContext)) };
    let first = top.and_then(|top| top.child(|it| it.firstchild));
    let found = std::iter::successors(first, |context| context.child(|it| it.nextchild))
        .find(|it| it.text(|it| it.name.cast_mut()) == compat::PARALLEL_MESSAGE_CONTEXT);
    if let Some(context) = found {
        HOOK.set(|| IS_PROVEN.set(true));
        register(context.as_ptr(), &ON_RESET, on_reset, context.as_ptr());
        compat::handle_parallel_messages();
        HOOK.set(caller::note_depth);
        caller::calibrate();
        HOOK.set(hook);
    }
}

pub fn is_available() -> bool {
    IS_PROVEN.get()
}

fn register(
    on: MemoryContext,
    callback: &'static CheckpointCallback,
    function: extern "C-unwind" fn(*mut c_void),
    hooked: MemoryContext,
) {
    callback.set(MemoryContextCallback {
        func: Some(function),
        arg: hooked.cast(),
        next: null_mut(),
    });
    // SAFETY: the callback is static, and in no list: Postgres unlinks one before it calls it.
    unsafe { raw::MemoryContextRegisterResetCallback(on, callback.as_ptr()) };
}

/// A callback that registered itself again would be called again at once. So it leaves a child
/// context, which the next reset deletes first, and whose own callback registers this one.
extern "C-unwind" fn on_reset(hooked: *mut c_void) {
    extern "C-unwind" fn on_child_gone(hooked: *mut c_void) {
        register(hooked.cast(), &ON_RESET, on_reset, hooked.cast());
    }
    let (least, most) =
        (pg_sys::ALLOCSET_SMALL_INITSIZE as usize, pg_sys::ALLOCSET_SMALL_MAXSIZE as usize);
    // SAFETY: the parent exists, the name is a constant, and this frame owns nothing. With these sizes
    // Postgres reuses the child that it has just deleted.
    let child = unsafe {
        raw::AllocSetContextCreateInternal(
            hooked.cast(),
            c"traffic_control".as_ptr(),
            0,
            least,
            most,
        )
    };
    register(child, &ON_CHILD_GONE, on_child_gone, hooked.cast());
    // There are two resets in each call. By the second, workers' errors have been raised.
    if !flag!(ParallelMessagePending) {
        // An error zeroes the count even if it is caught, and our caller is about to take one off.
        let held = global!(InterruptHoldoffCount);
        keeping_errno(HOOK.get());
        if let Some(quiet) = QUIET.get() {
            let message = clock::message_timestamp();
            keeping_errno(|| quiet.plan_stretch(message, caller::is_another_extension));
        }
        // SAFETY: puts back what was there.
        unsafe { pg_sys::InterruptHoldoffCount = held };
    }
}

/// A checkpoint that falls within `body` comes after it instead.
pub fn put_off_during<R>(body: impl FnOnce() -> R) -> R {
    static WAS_PUT_OFF: Local<Cell<bool>> = Local(Cell::new(false));
    let hook = HOOK.replace(|| WAS_PUT_OFF.set(true));
    let result = body();
    HOOK.set(hook);
    if WAS_PUT_OFF.replace(false) {
        request();
    }
    result
}

/// Asks for a checkpoint in this process. Safe in a signal handler.
pub fn request() {
    flag!(ParallelMessagePending = true);
    flag!(InterruptPending = true);
}

extern "C" fn on_timer(_: c_int) {
    let is_held_off = global!(InterruptHoldoffCount) > 0 || global!(CritSectionCount) > 0;
    let may = |it: &&Quiet| it.may_interrupt(clock::message_timestamp(), clock::cpu(), is_held_off);
    if QUIET.get().is_none_or(may) {
        request();
    }
}

/// Starts or stops the checkpoints that come as this process uses CPU. Returns whether that is a change.
pub fn set_ticking(is_ticking: bool, quiet: &'static Quiet) -> bool {
    static IS_TICKING: Local<Cell<bool>> = Local(Cell::new(false));
    QUIET.get_or_init(|| quiet);
    quiet.is_ticking.store(is_ticking, Relaxed);
    let is_a_change = is_available() && IS_TICKING.replace(is_ticking) != is_ticking;
    if is_a_change && let Some(timer) = **CPU_TIMER {
        timer.set(if is_ticking { clock::cpu() + TICK } else { 0 }, TICK);
    }
    is_a_change
}

/// For tests: asks for one checkpoint at this time, in place of any that was asked for.
pub fn request_at(time: Nanos) {
    // The signal would end each nap of `vacuum_cost_delay` at once.
    let time = if global!(VacuumCostActive) { 0 } else { time };
    WALL_TIMER.inspect(|timer| timer.set(time, 0));
}

/// Whether Postgres is in the middle of something that a pause would hold up.
pub fn is_a_bad_moment() -> bool {
    // SAFETY: reads a field that only this process writes.
    let delays_a_checkpoint = unsafe { (*global!(MyProc)).delayChkptFlags } != 0;
    delays_a_checkpoint
        || global!(QueryCancelHoldoffCount) > 0
        || cancel::is_committing()
        || compat::is_waiting_for_a_lock()
}

/// Sleeps within the hook, until then or until woken. Returns false if an interrupt must be served
/// first; the hook is then called again.
pub fn sleep(until: Nanos) -> bool {
    let is_interrupted = || flag!(InterruptPending) || flag!(LogMemoryContextPending);
    let millis = ((until - clock::now()).max(0) as u64).div_ceil(MILLISECOND as u64);
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    if !is_interrupted() {
        compat::submit_staged_io();
        // SAFETY: the latch and the wait event are this process's. What we interrupted may be waiting too.
        unsafe {
            let outer_wait = pg_sys::my_wait_event_info.read_volatile();
            raw::WaitLatch(global!(MyLatch), events as c_int, millis as _, compat::wait_event());
            raw::ResetLatch(global!(MyLatch));
            pg_sys::my_wait_event_info.write_volatile(outer_wait);
        }
    }
    if is_interrupted() {
        request();
        return false;
    }
    true
}
