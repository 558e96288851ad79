//! The background worker that samples health metrics and logs the count of messages left out.

use crate::pg::report::{boundary, check_for_interrupts};
use crate::pg::{clock, process, sleep};
use crate::statement::announce;
use crate::{policy, shmem};
use pgrx::bgworkers::{BackgroundWorkerBuilder, BgWorkerStartTime};
use pgrx::pg_sys;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use traffic_control_core::time::{MINUTE, SECOND};

pub fn install() {
    BackgroundWorkerBuilder::new("traffic_control sampler")
        .set_library("traffic_control")
        .set_function("traffic_control_sampler")
        .enable_shmem_access(None)
        .set_start_time(BgWorkerStartTime::ConsistentState)
        .set_restart_time(Some(Duration::from_secs(1)))
        .load();
}

#[unsafe(no_mangle)]
extern "C-unwind" fn traffic_control_sampler(_: pg_sys::Datum) {
    boundary(|| {
        // SAFETY: the default handlers end the worker on SIGTERM.
        unsafe { pg_sys::BackgroundWorkerUnblockSignals() };
        let Some(segment) = shmem::segment() else {
            return Ok(());
        };
        segment.header.sampler.store(process::me() + 1, Relaxed);
        loop {
            sleep::until(clock::now() + MINUTE)?;
            let due = clock::now() + SECOND;
            while clock::now() < due {
                sleep::until(due)?;
            }
            announce::log_left_out(segment, &policy::current(segment));
            check_for_interrupts()?;
        }
    });
}
