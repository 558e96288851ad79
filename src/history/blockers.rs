//! Finds who waits for a lock, and for whom.

use crate::pg::{clock, process};
use pgrx::{PgMemoryContexts, pg_sys};
use std::collections::HashMap;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::guards::locks::LocksGuard;
use traffic_control_core::history::lock_chains::{self, QueuedProcess};

/// Chains are followed only if some wait is this old, in microseconds, which spares a healthy server.
const WAIT_WORTH_TRACING: i64 = 20_000;

/// For the pid of each process that waits for a lock, the pid at the head of its chain.
pub fn heads(locks: Option<&LocksGuard>) -> impl Fn(i32) -> Option<i32> + use<> {
    let (mut waiters, mut aside) = (Vec::new(), HashMap::new());
    for id in 0..process::count() as ProcessId {
        if let Some(blockers) = stepped_aside_for(locks, id) {
            // No lock has so low an address, so each such statement is a queue of its own.
            waiters.push(QueuedProcess { pid: process::pid_of(id), queue: id.into(), since: 0 });
            aside.insert(process::pid_of(id), blockers);
        } else {
            waiters.extend(waiter(id));
        }
    }
    let oldest_traced = clock::date() - WAIT_WORTH_TRACING;
    if waiters.iter().all(|it| it.since > oldest_traced) {
        waiters.clear();
    }
    let heads = lock_chains::heads(&waiters, |pid| {
        aside.remove(&pid).unwrap_or_else(|| blocking_pids(pid))
    });
    move |pid| heads.get(&pid).copied()
}

/// The pids that DDL waits for while it is out of the lock's queue.
pub fn stepped_aside_for(locks: Option<&LocksGuard>, id: ProcessId) -> Option<Vec<i32>> {
    // A sleep is the cheaper test, and rules out nearly every process.
    let sleeps = process::wait_event_of(id) & 0xFF00_0000 == pg_sys::PG_WAIT_EXTENSION;
    Some(locks.filter(|_| sleeps)?.transaction(id).aside.read()?.1)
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
