//! The background workers that sample health metrics.
//!
//! One static worker, the sampler, reads the built-in metrics from shared memory and the operating
//! system. It starts and watches the workers that run custom queries.

mod activity;
mod builtin;
pub mod commits;
mod custom;
mod replication;

use crate::pg::report::{Fallible, boundary};
use crate::pg::{clock, compat, global, process, raw, sleep};
use crate::policy;
use crate::shmem::{self, Segment};
use crate::statement::announce;
use bytemuck::Zeroable;
use pgrx::bgworkers::{BackgroundWorkerBuilder, BgWorkerStartTime};
use pgrx::pg_sys;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;
use traffic_control_core::config::MAX_CUSTOM_METRICS;
use traffic_control_core::health::lanes::{Lanes, Running};
use traffic_control_core::health::schedule::Schedule;
use traffic_control_core::time::{Nanos, SECOND};

/// What the workers share, apart from their samples.
#[derive(Zeroable)]
pub struct Workers {
    /// A budget has left a message out of the log.
    pub has_news_for_log: AtomicBool,
    /// Counts the starts of the sampler, so that the workers of an earlier one know to leave.
    generation: AtomicU32,
    /// The oid of `metrics_database`, once a worker has connected.
    database: AtomicU32,
    lanes: Lanes,
    running: [Running; MAX_CUSTOM_METRICS + 1],
}

pub fn install() {
    if !global!(IsBinaryUpgrade) {
        worker("traffic_control sampler", "traffic_control_sampler")
            .set_restart_time(Some(Duration::from_secs(1)))
            .load();
    }
}

/// The postmaster leaves out a worker that it has no slot for, and says so only in its log.
pub fn why_unsampled(segment: &Segment) -> Option<String> {
    let has_started = segment.header.sampler.load(Relaxed) != 0;
    (!has_started).then(|| "the sampler has not started; check max_worker_processes".to_owned())
}

fn worker(name: &str, function: &str) -> BackgroundWorkerBuilder {
    BackgroundWorkerBuilder::new(name)
        .set_library("traffic_control")
        .set_function(function)
        .enable_spi_access()
        .set_start_time(BgWorkerStartTime::ConsistentState)
}

/// Sleeps, and then takes in a reload if there was one.
fn rest_until(deadline: Nanos) -> Fallible<()> {
    sleep::until(deadline)?;
    // SAFETY: the flag is set by a signal handler, and no transaction is open.
    unsafe {
        if (&raw const pg_sys::ConfigReloadPending).read_volatile() != 0 {
            pg_sys::ConfigReloadPending = 0;
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
    }
    Ok(())
}

#[unsafe(no_mangle)]
extern "C-unwind" fn traffic_control_sampler(_: pg_sys::Datum) {
    compat::on_signal(libc::SIGHUP, raw::SignalHandlerForConfigReload);
    compat::on_signal(libc::SIGTERM, raw::SignalHandlerForShutdownRequest);
    // SAFETY: the start of a worker. With no database it only joins the process array.
    unsafe {
        libc::signal(libc::SIGINT, libc::SIG_IGN);
        pg_sys::BackgroundWorkerUnblockSignals();
        raw::BackgroundWorkerInitializeConnection(std::ptr::null(), std::ptr::null(), 0);
    }
    boundary(|| shmem::segment().map_or(Ok(()), sample_until_told_to_stop));
    // SAFETY: nothing is left to drop. With any code but zero, the postmaster starts another sampler.
    unsafe { raw::proc_exit(1) }
}

fn sample_until_told_to_stop(segment: &'static Segment) -> Fallible<()> {
    segment.header.sampler.store(process::me() + 1, SeqCst);
    let mut builtin = builtin::Sampler::new(segment);
    let mut supervisor = custom::Supervisor::new(segment);
    let (mut schedule, mut log_at) = (Schedule::default(), None);
    // SAFETY: a flag that a signal handler sets.
    while unsafe { (&raw const pg_sys::ShutdownRequestPending).read_volatile() } == 0 {
        let (version, policy) = (policy::version(segment), policy::current(segment));
        let (in_use, now) = (policy.metrics_in_use(), clock::now());
        if schedule.begin_round(version, policy.settings.sample_interval, now) {
            builtin.sample(&in_use, &policy.settings);
            let gate = segment.gate(&policy, process::me());
            gate.queue().wake_every_first();
        }
        let next_round = (!in_use.is_empty()).then(|| schedule.next());
        let next_look = supervisor.tend(&policy, clock::now());

        if log_at.take_if(|at| now >= *at).is_some() {
            announce::log_left_out(segment, &policy);
        }
        if log_at.is_none() && segment.workers.has_news_for_log.swap(false, Relaxed) {
            log_at = Some(now + SECOND);
        }
        let wake_at = [next_round, next_look, log_at].into_iter().flatten().min();
        rest_until(wake_at.unwrap_or(Nanos::MAX))?;
    }
    Ok(())
}
