//! Whose code has called `CHECK_FOR_INTERRUPTS`.

use super::{Local, bytes, checkpoint, raw};
use std::cell::Cell;
use std::ffi::c_void;

/// Enough to get from the hook to the caller of `ProcessInterrupts`.
const FRAMES: usize = 24;

/// The frames between that caller and the hook. It depends on how Postgres was compiled.
static DEPTH: Local<Cell<usize>> = Local(Cell::new(0));

/// Serves an interrupt from this library. The hook must be [`note_depth`].
#[inline(never)]
pub fn calibrate() {
    checkpoint::request();
    // SAFETY: in a postmaster that is starting, no other interrupt is pending.
    unsafe { raw::ProcessInterrupts() };
    // This frame must stay on the stack during the call.
    std::hint::black_box(());
}

pub fn note_depth() {
    DEPTH.set(frames_above_hook().take_while(|it| !is_ours(it)).count());
}

/// Within the hook: whether it is a library's, other than PL/pgSQL. If the stack does not tell, it is.
pub fn is_another_extension() -> bool {
    let mut frames = frames_above_hook().peekable();
    let postgres = frames.peek().map(|it| it.dli_fbase);
    frames.nth(DEPTH.get()).is_none_or(|caller| {
        // SAFETY: the name is null, or lasts as long as its library.
        let is_plpgsql = unsafe { bytes(caller.dli_fname) }.ends_with(b"/plpgsql.so");
        Some(caller.dli_fbase) != postgres && !is_plpgsql && !is_ours(&caller)
    })
}

fn frames_above_hook() -> impl Iterator<Item = libc::Dl_info> {
    stack().into_iter().map(describe).skip_while(is_ours)
}

fn is_ours(frame: &libc::Dl_info) -> bool {
    frame.dli_fbase == describe(calibrate as *mut c_void).dli_fbase
}

fn stack() -> [*mut c_void; FRAMES] {
    let mut addresses = [std::ptr::null_mut(); FRAMES];
    #[cfg(target_env = "gnu")]
    // SAFETY: writes at most that many addresses.
    unsafe {
        libc::backtrace(addresses.as_mut_ptr(), FRAMES as i32);
    }
    addresses
}

fn describe(address: *mut c_void) -> libc::Dl_info {
    // SAFETY: all zeros is a valid value, which stays if the address is unknown.
    unsafe {
        let mut info = std::mem::zeroed();
        libc::dladdr(address, &raw mut info);
        info
    }
}
