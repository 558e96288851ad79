//! Starts a worker for each lane that has queries, and ends those that are stuck or in the way.

use super::lanes::{Orders, post_error};
use crate::pg::global;
use crate::pg::named_lock::NamedLock;
use crate::pg::report::Report;
use crate::pg::worker::Supervised;
use crate::shmem::{Segment, Workers};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;
use traffic_control_core::base::time::{MILLISECOND, MINUTE, Nanos, SECOND};
use traffic_control_core::measure::health::lanes::{Job, Lane};
use traffic_control_core::policy::Policy;

const NAME: &str = "traffic_control metrics";
const NO_SLOT: &str = "no background worker is free; raise max_worker_processes";
const NO_SLOT_FOR_SLOW: &str =
    "the query is slow, and no background worker is free for it; raise max_worker_processes";
const LOOK_EVERY: Nanos = 100 * MILLISECOND;
/// How long a query may ignore its cancellation before its worker is ended.
const GRACE: Nanos = 400 * MILLISECOND;
/// The least time between two starts of a lane's worker.
const RETRY: Nanos = SECOND;

#[derive(Default)]
pub struct MetricsSupervisor {
    workers: BTreeMap<Lane, Supervised>,
    /// For each metric's definition, the error that was last logged, and when.
    logged: BTreeMap<u64, (String, Nanos)>,
}

impl MetricsSupervisor {
    /// Returns when to call again, if there is anything to watch.
    pub fn tend(&mut self, segment: &Segment, policy: &Policy, now: Nanos) -> Option<Nanos> {
        let (jobs, shared) = (Job::all(policy), segment.workers);
        for (&lane, worker) in self.workers.iter_mut().filter(|(_, it)| it.is_started()) {
            inspect(shared, lane, worker, &jobs, now);
        }
        (self.logged).retain(|&logged, _| jobs.iter().any(|job| job.definition == logged));
        if jobs.is_empty() {
            self.workers.clear();
            return None;
        }
        if NamedLock::to_enter_database(shared.database.load(SeqCst)).is_free() {
            self.start_missing(segment, &jobs, now);
        } else {
            self.workers.values_mut().for_each(Supervised::stop);
            post_error(
                segment,
                &jobs,
                "metrics_database is being dropped, renamed, moved or copied",
            );
        }
        jobs.iter().for_each(|&job| self.log_error(segment, job, now));
        Some(now + LOOK_EVERY)
    }

    fn start_missing(&mut self, segment: &Segment, jobs: &[Job], now: Nanos) {
        let shared = segment.workers;
        let expired = self.workers.extract_if(.., |_, worker| worker.may_retry(RETRY, now));
        // A query that got no worker of its own may be quick enough for the shared lane by now.
        for (lane, _) in expired.filter(|(_, worker)| !worker.had_slot) {
            shared.jobs_in(lane, jobs).into_iter().for_each(|job| shared.lanes.rejoin(job));
        }
        for lane in jobs.iter().map(|&job| shared.lanes.of(job)).collect::<BTreeSet<_>>() {
            if self.workers.contains_key(&lane) {
                continue;
            }
            // Slow queries get at most half of the slots, which parallel queries need too.
            let slow = self
                .workers
                .iter()
                .filter(|(it, worker)| **it != Lane::Shared && worker.is_started());
            shared.running(lane).end();
            let orders = Orders { lane, generation: shared.generation.load(SeqCst) }.pack();
            let worker = match lane == Lane::Shared
                || slow.count() < global!(max_worker_processes) as usize / 2
            {
                true => Supervised::start(NAME, "traffic_control_custom_metrics", orders, now),
                false => Supervised::not_started(now),
            };
            if !worker.had_slot {
                let error = if lane == Lane::Shared { NO_SLOT } else { NO_SLOT_FOR_SLOW };
                post_error(segment, &shared.jobs_in(lane, jobs), error);
            }
            self.workers.insert(lane, worker);
        }
    }

    /// Logs a metric's error if it is a new one, and at most once a minute.
    fn log_error(&mut self, segment: &Segment, job: Job, now: Nanos) {
        let Some(error) = segment.shared.budgets.health.error(job.metric()) else {
            return;
        };
        let text = format!("custom metric \"{}\" failed: {error}", job.spec.name);
        let last = self.logged.get(&job.definition);
        if last.is_none_or(|(logged, at)| *logged != text && now - at >= MINUTE) {
            Report::note(&text).log();
            self.logged.insert(job.definition, (text, now));
        }
    }
}

/// Ends a worker whose query is stuck or has left the policy, and notes one that has exited.
fn inspect(shared: &Workers, lane: Lane, worker: &mut Supervised, jobs: &[Job], now: Nanos) {
    let (has_exited, running) = (worker.has_exited(), shared.running(lane).get());
    let job = running.and_then(|(it, _)| jobs.iter().find(|job| job.definition == it));
    let is_stuck = running.is_some_and(|(_, deadline)| now - deadline > GRACE);
    if is_stuck || (running.is_some() && job.is_none() && lane != Lane::Shared) {
        worker.terminate();
    }
    // The shared lane cannot wait for a worker that may never exit.
    if has_exited || (is_stuck && lane == Lane::Shared) {
        worker.stop();
        if let Some(&job) = job.filter(|_| lane == Lane::Shared) {
            shared.lanes.set_apart(job);
            worker.tried_at = Nanos::MIN;
        }
    }
}
