//! The sampler, a static worker. It keeps the watch, and between looks it samples the built-in metrics
//! and supervises the workers for custom metrics and published policies. That work must be brief.

use super::health::{builtin, custom};
use super::{publishing, watch::Lookout};
use crate::pg::report::{Fallible, Report, boundary};
use crate::pg::{clock, global, process, worker};
use crate::policy;
use crate::shmem::{self, Segment};
use pgrx::pg_sys;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;
use traffic_control_core::base::time::{Nanos, SECOND};
use traffic_control_core::measure::health::schedule::Schedule;

pub fn install() {
    if !global!(IsBinaryUpgrade) {
        worker::describe("traffic_control sampler", "traffic_control_sampler")
            .set_restart_time(Some(Duration::from_secs(1)))
            .load();
    }
}

/// The postmaster leaves out a worker that it has no slot for, and says so only in its log.
pub fn why_unsampled(segment: &Segment) -> Option<String> {
    let has_started = segment.workers.sampler.load(Relaxed) != 0;
    (!has_started).then(|| "the sampler has not started; check max_worker_processes".to_owned())
}

#[unsafe(no_mangle)]
extern "C-unwind" fn traffic_control_sampler(_: pg_sys::Datum) {
    worker::begin_without_database();
    boundary(|| shmem::segment().map_or(Ok(()), sample_until_told_to_stop));
    // SAFETY: nothing is left to drop.
    unsafe { worker::exit_and_restart() }
}

fn sample_until_told_to_stop(segment: &'static Segment) -> Fallible<()> {
    segment.workers.sampler.store(process::me() + 1, SeqCst);
    let mut builtin = builtin::Sampler::new(segment);
    segment.workers.generation.fetch_add(1, SeqCst);
    let (mut custom, mut publishing) =
        (custom::MetricsSupervisor::default(), publishing::FollowerSupervisor::new());
    let (mut watch, decisions) = (Lookout::new(segment), &segment.shared.decisions);
    let (mut schedule, mut log_at) = (Schedule::default(), None);
    while !worker::is_told_to_stop() {
        let (version, policy) = (policy::version(segment), policy::current(segment));
        let (in_use, now) = (policy.metrics_in_use(), clock::now());
        if schedule.begin_round(version, policy.settings.sample_interval, now) {
            builtin.sample(&in_use, &policy.settings);
            segment.shared.budgets.queue.wake_every_first();
        }
        let next_round = (!in_use.is_empty()).then(|| schedule.next());
        let next_slice = builtin.archive.continue_listing();
        let next_look = custom.tend(segment, &policy, clock::now());
        let next_listen = publishing.tend(segment, &policy, now);

        if log_at.take_if(|at| now >= *at).is_some() {
            decisions
                .take_left_out_lines(&policy)
                .into_iter()
                .for_each(|it| Report::note(it).log());
        }
        if log_at.is_none() && decisions.counters.has_left_out_lines.swap(false, Relaxed) {
            log_at = Some(now + SECOND);
        }
        let wake_at =
            [next_round, next_slice, next_look, next_listen, log_at].into_iter().flatten().min();
        watch.keep_until(segment, (&policy, version), wake_at.unwrap_or(Nanos::MAX))?;
    }
    Ok(())
}
