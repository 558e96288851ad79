//! Asks another process for a checkpoint, unless the signal would spoil what it is doing.

use super::{Local, bytes, process};
use pgrx::pg_sys;
use std::cell::Cell;
use traffic_control_core::base::ids::ProcessId;

/// What a process has made known about itself.
#[derive(Clone, Copy, Default)]
pub struct Target {
    /// Its statement has had no checkpoint under the policy in force. That takes only one prod.
    pub is_out_of_date: bool,
    /// It may be in code that starts again after an interrupt.
    pub declines_prods: bool,
}

type Describe = fn(ProcessId) -> Target;
pub static DESCRIBE: Local<Cell<Describe>> = Local(Cell::new(|_| Target::default()));

/// It reaches a process in one of Postgres's waits. Any other sleep, such as PL/Perl's, has no
/// checkpoint in it, and the signal would cut it short.
pub fn prod(other: ProcessId) {
    let (target, event) = (DESCRIBE.get()(other), process::wait_event_of(other));
    let is_working = matches!(class_of(event), 0 | pg_sys::PG_WAIT_IO | pg_sys::PG_WAIT_LWLOCK);
    if !target.is_out_of_date && (is_a_counted_nap(event) || (is_working && target.declines_prods))
    {
        return;
    }
    if let pid @ 1.. = process::pid_of(other)
        && (event != 0 || !is_asleep(pid) || process::wait_event_of(other) != 0)
    {
        // SAFETY: it looks the process up, and does nothing if that has gone.
        unsafe {
            pg_sys::SendProcSignal(pid, pg_sys::ProcSignalReason::PROCSIG_PARALLEL_MESSAGE, -1)
        };
    }
}

fn class_of(event: u32) -> u32 {
    event & 0xff00_0000
}

/// Postgres takes these waits to have lasted their full time, even if a signal ended them.
fn is_a_counted_nap(event: u32) -> bool {
    // SAFETY: the names of both classes are constants.
    let name = || unsafe { bytes(pg_sys::pgstat_get_wait_event(event)) };
    match class_of(event) {
        pg_sys::PG_WAIT_TIMEOUT => name() != b"PgSleep",
        pg_sys::PG_WAIT_IPC => matches!(name(), b"BackendTermination" | b"Promote"),
        _ => false,
    }
}

fn is_asleep(pid: i32) -> bool {
    // The state follows the process's name, which is in brackets.
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with('S'))
}
