//! Sends a `FATAL` error to the client only after this process has given back its connection slot.

use crate::pg::{Local, global};
use pgrx::pg_sys::{self, Datum};
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use traffic_control_core::base::time::{MILLISECOND, Nanos};

/// `PQcommMethods` of `libpq/libpq.h`, which pgrx lacks. It is the same in Postgres 15 to 18.
#[derive(Clone, Copy)]
#[repr(C)]
struct ClientMethods {
    reset: *const c_void,
    flush: unsafe extern "C-unwind" fn() -> c_int,
    others: [*const c_void; 4],
}

unsafe extern "C" {
    static mut PqCommMethods: *const ClientMethods;
}

/// Postgres's own methods, and the delay in milliseconds.
static PENDING: Local<Cell<Option<(*const ClientMethods, c_int)>>> = Local(Cell::new(None));

/// Call it while a `FATAL` error is being reported. The error stays in the send buffer until `delay`
/// after the process has left shared memory.
pub fn delay_fatal_error(delay: Nanos) {
    extern "C-unwind" fn keep_buffered() -> c_int {
        0
    }
    if PENDING.get().is_some() || global!(MyProcPort).is_null() {
        return;
    }
    // SAFETY: a process with a client has methods. Their copy and the callback last until its exit.
    unsafe {
        pg_sys::on_proc_exit(Some(send_after_delay), Datum::null());
        PENDING.set(Some((PqCommMethods, (delay / MILLISECOND) as c_int)));
        PqCommMethods =
            Box::leak(Box::new(ClientMethods { flush: keep_buffered, ..*PqCommMethods }));
    }
}

/// Runs before Postgres closes the socket, since exit callbacks run in reverse order.
extern "C-unwind" fn send_after_delay(_: c_int, _: Datum) {
    let Some((methods, millis)) = PENDING.take() else { return };
    // SAFETY: a `Port` starts with its socket, and `methods` are Postgres's static ones.
    unsafe {
        let fd = *global!(MyProcPort).cast::<pg_sys::pgsocket>();
        // The wait also ends when the client leaves, or on a signal such as that of a shutdown.
        libc::poll(&mut libc::pollfd { fd, events: libc::POLLRDHUP, revents: 0 }, 1, millis);
        PqCommMethods = methods;
        ((*methods).flush)();
    }
}
