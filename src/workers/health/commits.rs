//! Times commits that write, while some budget uses `commit_delay`.

use crate::pg::{Local, clock, global, process};
use crate::shmem;
use pgrx::pg_sys::XactEvent;
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::measure::health::commits::CommitTimer;

/// `SYNCHRONOUS_COMMIT_OFF`. Such a commit waits for nothing, and would only water down the mean.
const ASYNCHRONOUS: i32 = 0;

#[unsafe(link_section = ".data.every_statement")]
static TIMING: Local<Cell<Option<&'static CommitTimer>>> = Local(Cell::new(None));

/// The flush and the wait for standbys lie between the first events and the second.
#[inline]
pub fn observe(event: XactEvent::Type) {
    match (event, TIMING.take()) {
        (XactEvent::XACT_EVENT_PRE_COMMIT | XactEvent::XACT_EVENT_PRE_PREPARE, _) => begin(),
        (_, None) => {}
        (XactEvent::XACT_EVENT_ABORT, Some(timer)) => timer.abandon(),
        (_, Some(timer)) => timer.finish(clock::now()),
    }
}

#[inline]
fn begin() {
    if let Some(segment) = shmem::segment()
        && segment.times_commits.load(Relaxed)
        && process::has_written()
        && global!(synchronous_commit) != ASYNCHRONOUS
        && let Some(timer) = segment.commit_timers.get(process::me() as usize)
    {
        timer.begin(clock::now());
        TIMING.set(Some(timer));
    }
}
