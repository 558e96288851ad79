//! A worker that runs the queries of one lane, and leaves when the lane has none.

use super::lanes::{Orders, post_error};
use super::query::{self, Failure};
use super::trust;
use crate::pg::report::{Fallible, boundary};
use crate::pg::worker::{self, rest_until};
use crate::pg::{Local, clock, global};
use crate::shmem::{self, Segment};
use crate::{policy, settings};
use pgrx::pg_sys;
use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;
use traffic_control_core::base::time::{Nanos, SECOND, describe};
use traffic_control_core::measure::health::lanes::{self, Job, Lane, Probation};
use traffic_control_core::measure::health::schedule::Schedule;

static LANE: Local<Cell<Lane>> = Local(Cell::new(Lane::Shared));

#[unsafe(no_mangle)]
extern "C-unwind" fn traffic_control_custom_metrics(argument: pg_sys::Datum) {
    let orders = Orders::unpack(argument.value());
    LANE.set(orders.lane);
    worker::begin_in_database(&settings::metrics_database(), 0, post_fatal_error);
    boundary(|| {
        query::fix_settings();
        trust::install();
        shmem::segment().map_or(Ok(()), |segment| serve(segment, orders))
    });
}

/// The error that ends a worker goes to the `metrics` view, from where the sampler logs it once.
fn post_fatal_error(error: &str) {
    let Some(segment) = shmem::segment() else {
        return;
    };
    let (policy, lane) = (policy::current(segment), LANE.get());
    let jobs = segment.workers.jobs_in(lane, &Job::all(&policy));
    if !worker::is_connected() {
        return post_error(segment, &jobs, error);
    }
    // Once connected, only the query that was cut short has failed.
    if let Some((definition, deadline)) = segment.workers.running(lane).get()
        && let Some(&job) = jobs.iter().find(|job| job.definition == definition)
    {
        match clock::now() > deadline && lane != Lane::Shared {
            true => post_timeout(segment, job),
            false => post_error(segment, &[job], error),
        }
    }
}

fn post_timeout(segment: &Segment, job: Job) {
    let timeout = describe(job.spec.timeout);
    let error = format!("the query ran past its timeout of {timeout}");
    post_error(segment, &[job], &error);
}

fn serve(segment: &Segment, Orders { lane, generation }: Orders) -> Fallible<()> {
    let shared = segment.workers;
    (shared.database).store(global!(MyDatabaseId).to_u32(), SeqCst);
    let (mut schedule, mut probation) = (Schedule::default(), Probation::default());
    loop {
        let (version, policy) = (policy::version(segment), policy::current(segment));
        let all = Job::all(&policy);
        let (jobs, slice) = (shared.jobs_in(lane, &all), lanes::slice(all.len()));
        if jobs.is_empty() || shared.generation.load(SeqCst) != generation {
            return Ok(());
        }
        if schedule.begin_round(version, policy.settings.sample_interval, clock::now()) {
            for job in jobs {
                let took = run(segment, lane, job, slice);
                if lane != Lane::Shared && probation.is_over_after(took, slice) {
                    shared.lanes.rejoin(job);
                }
            }
            segment.shared.budgets.queue.wake_every_first();
        }
        rest_until(schedule.next().min(clock::now() + SECOND))?;
    }
}

/// Samples one metric, and returns how long that took.
fn run(segment: &Segment, lane: Lane, job: Job, slice: Nanos) -> Nanos {
    let (shared, timeout, began) = (segment.workers, job.spec.timeout, clock::now());
    let allowed = match lane {
        Lane::Shared => timeout.min(slice),
        Lane::Own(_) => timeout,
    };
    shared.running(lane).begin(job, began + allowed);
    let result = query::run(job.spec, allowed);
    shared.running(lane).end();

    // After a reload, another metric may have this one's place in shared memory.
    let in_use = policy::current(segment).metrics_in_use();
    match result {
        _ if !in_use.contains(&job.metric()) => {}
        Ok(value) => {
            (segment.shared.budgets.health).post(job.metric(), Ok(value.into()), clock::now());
        }
        Err(Failure::TimedOut) if allowed < timeout => shared.lanes.set_apart(job),
        Err(Failure::TimedOut) => post_timeout(segment, job),
        Err(Failure::Other(error)) => post_error(segment, &[job], &error),
    }
    clock::now() - began
}
