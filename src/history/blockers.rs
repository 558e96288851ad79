//! Finds who waits for a lock, and for whom.

use crate::pg::{clock, process};
use pgrx::{PgMemoryContexts, pg_sys};
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::history::lock_chains::{self, QueuedProcess};

/// Chains are followed only if some wait is this old, in microseconds, which spares a healthy server.
const WAIT_WORTH_TRACING: i64 = 20_000;

/// For the pid of each process that waits for a lock, the pid at the head of its chain.
pub fn heads() -> impl Fn(i32) -> Option<i32> {
    let waiters = Vec::from_iter((0..process::count() as ProcessId).filter_map(waiter));
    let oldest_traced = clock::date() - WAIT_WORTH_TRACING;
    let is_worth_it = waiters.iter().any(|it| it.since <= oldest_traced);
    let heads = lock_chains::heads(if is_worth_it { &waiters } else { &[] }, blocking_pids);
    move |pid| heads.get(&pid).copied()
}

fn waiter(id: ProcessId) -> Option<QueuedProcess> {
    let entry = process::entry(id);
    // SAFETY: reads three words of an entry that is never freed, without following the pointer.
    let (lock, mode, start) = unsafe {
        let lock = (&raw const (*entry).waitLock).read_volatile();
        let mode = (&raw const (*entry).waitLockMode).read_volatile();
        (lock, mode, (&raw const (*entry).waitStart.value).read_volatile())
    };
    // The start is zero for a moment as a wait begins.
    let since = if start == 0 { i64::MAX } else { clock::date_of_timestamp(start.cast_signed()) };
    let queue = (lock.addr() as u64) << 4 | mode as u64;
    (!lock.is_null()).then(|| QueuedProcess { pid: process::pid_of(id), queue, since })
}

/// pgrx would look up the array's type in a catalog, which a worker in no database cannot read.
fn blocking_pids(pid: i32) -> Vec<i32> {
    // SAFETY: the function gives an array of one dimension without nulls, whose header is followed by
    // its length, its lower bound and its items. They are copied before their memory goes.
    unsafe {
        PgMemoryContexts::new("traffic_control blockers").switch_to(|_| {
            let array =
                pgrx::direct_function_call_as_datum(pg_sys::pg_blocking_pids, &[Some(pid.into())]);
            let array = array.map(|it| it.cast_mut_ptr::<pg_sys::ArrayType>());
            array.filter(|&it| (*it).ndim == 1).map_or(Vec::new(), |array| {
                let length = array.add(1).cast::<i32>();
                std::slice::from_raw_parts(length.add(2), *length as usize).to_vec()
            })
        })
    }
}
