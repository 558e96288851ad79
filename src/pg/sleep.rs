//! Sleeping in a way that cancel, timeouts, shutdown and a closed client all interrupt.

use super::report::{Fallible, check_for_interrupts};
use super::{clock, compat, flag, global, unread};
use pgrx::pg_sys::{self, WL_EXIT_ON_PM_DEATH, WL_LATCH_SET, WL_SOCKET_CLOSED, WL_TIMEOUT};
use std::ffi::{c_int, c_long};
use traffic_control_core::base::time::{MILLISECOND, Nanos};

/// Watching the socket takes several system calls, which a shorter sleep is not worth.
const WORTH_WATCHING_THE_CLIENT: Nanos = 10 * MILLISECOND;

fn client_socket() -> Option<pg_sys::pgsocket> {
    // SAFETY: a `Port` starts with its socket, in every version; pgrx keeps the type opaque.
    unsafe { global!(MyProcPort).cast::<pg_sys::pgsocket>().as_ref() }.copied()
}

/// Returns at `deadline`, or earlier if the latch is set.
pub fn until(deadline: Nanos) -> Fallible<()> {
    watching(client_socket(), deadline)
}

/// Like `until`, but a client that has gone is not noticed, as it is not in a wait for a lock.
pub fn whatever_the_client_does(deadline: Nanos) -> Fallible<()> {
    watching(None, deadline)
}

fn watching(client: Option<pg_sys::pgsocket>, deadline: Nanos) -> Fallible<()> {
    let left = deadline - clock::now();
    if left > 0 {
        let millis =
            (left.unsigned_abs().div_ceil(MILLISECOND as u64)).min(i32::MAX as u64) as c_long;
        let (latch, events) = (global!(MyLatch), WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH);
        let wait_event = compat::wait_event();
        let happened = match client.filter(|_| left >= WORTH_WATCHING_THE_CLIENT) {
            // SAFETY: the latch and the socket are this process's.
            Some(socket) => unsafe {
                pg_sys::WaitLatchOrSocket(
                    latch,
                    (events | WL_SOCKET_CLOSED) as c_int,
                    socket,
                    millis,
                    wait_event,
                )
            },
            // SAFETY: the latch is this process's.
            None => unsafe { pg_sys::WaitLatch(latch, events as c_int, millis, wait_event) },
        };
        // SAFETY: the same.
        unsafe { pg_sys::ResetLatch(latch) };
        if happened & WL_SOCKET_CLOSED as c_int != 0 {
            note_client_gone();
        }
    }
    check_for_interrupts()
}

pub fn has_client_gone() -> bool {
    client_socket().is_some_and(|fd| {
        let mut socket = libc::pollfd { fd, events: libc::POLLRDHUP, revents: 0 };
        // SAFETY: looks at one descriptor, without waiting.
        unsafe { libc::poll(&raw mut socket, 1, 0) > 0 }
    })
}

/// For a client that has gone.
pub fn has_client_left_statements() -> bool {
    client_socket().is_some_and(unread::has_more_statements)
}

/// What Postgres does when it finds that out. The next check for interrupts ends the process.
pub fn note_client_gone() {
    flag!(ClientConnectionLost = true);
    flag!(InterruptPending = true);
}
