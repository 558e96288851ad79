//! Starts a worker for each lane that has queries, and ends those that are stuck or in the way.

use super::lanes::{Orders, post_error};
use crate::pg::global;
use crate::pg::named_lock::NamedLock;
use crate::pg::report::Report;
use crate::pg::worker::Handle;
use crate::shmem::Segment;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;
use traffic_control_core::health::lanes::{Job, Lane};
use traffic_control_core::policy::Policy;
use traffic_control_core::time::{MILLISECOND, MINUTE, Nanos, SECOND};

const LOOK_EVERY: Nanos = 100 * MILLISECOND;
/// How long a query may ignore its cancellation before its worker is ended.
const GRACE: Nanos = 400 * MILLISECOND;
/// The least time between two starts of a lane's worker.
const RETRY: Nanos = SECOND;

pub struct Supervisor {
    segment: &'static Segment,
    generation: u32,
    workers: BTreeMap<Lane, Handle>,
    /// Lanes whose last start is too recent for another, with when it was and whether a slot was free.
    tried: BTreeMap<Lane, (Nanos, bool)>,
    /// By definition: the error that was last logged, and when.
    logged: BTreeMap<u64, (String, Nanos)>,
}

impl Supervisor {
    pub fn new(segment: &'static Segment) -> Self {
        Self {
            segment,
            generation: segment.workers.generation.fetch_add(1, SeqCst) + 1,
            workers: BTreeMap::new(),
            tried: BTreeMap::new(),
            logged: BTreeMap::new(),
        }
    }

    /// Returns when to call again, if there is anything to watch.
    pub fn tend(&mut self, policy: &Policy, now: Nanos) -> Option<Nanos> {
        let (jobs, shared) = (Job::all(policy), self.segment.workers);
        for lane in self.workers.keys().copied().collect::<Vec<_>>() {
            self.inspect(lane, &jobs, now);
        }
        (self.logged).retain(|&logged, _| jobs.iter().any(|job| job.definition == logged));
        if jobs.is_empty() {
            self.workers.clear();
            self.tried.clear();
            return None;
        }
        if !NamedLock::to_enter_database(shared.database.load(SeqCst)).is_free() {
            self.workers.clear();
            let error = "metrics_database is being dropped, renamed, moved or copied";
            post_error(self.segment, &jobs, error);
        } else {
            self.staff_lanes(&jobs, now);
        }
        jobs.iter().for_each(|&job| self.log_error(job, now));
        Some(now + LOOK_EVERY)
    }

    fn inspect(&mut self, lane: Lane, jobs: &[Job], now: Nanos) {
        let (shared, worker) = (self.segment.workers, &self.workers[&lane]);
        let has_stopped = worker.has_stopped();
        let running = shared.running(lane).get();
        let job = running.and_then(|(it, _)| jobs.iter().find(|job| job.definition == it));
        let is_stuck = running.is_some_and(|(_, deadline)| now - deadline > GRACE);
        let is_useless = running.is_some() && job.is_none() && lane != Lane::Shared;
        if is_stuck || is_useless {
            worker.terminate();
        }
        // The shared lane cannot wait for a worker that may never die.
        if has_stopped || (is_stuck && lane == Lane::Shared) {
            self.workers.remove(&lane);
            if let Some(&job) = job.filter(|_| lane == Lane::Shared) {
                shared.lanes.set_apart(job);
                self.tried.remove(&lane);
            }
        }
    }

    fn staff_lanes(&mut self, jobs: &[Job], now: Nanos) {
        let shared = self.segment.workers;
        for (lane, (_, had_slot)) in self.tried.extract_if(.., |_, (at, _)| now - *at >= RETRY) {
            // The query may be quick again by now, and need no worker of its own.
            if !had_slot {
                let waiting = shared.jobs_in(lane, jobs);
                waiting.into_iter().for_each(|job| shared.lanes.rejoin(job));
            }
        }
        let needed: BTreeSet<Lane> = jobs.iter().map(|&job| shared.lanes.of(job)).collect();
        for lane in needed {
            if !self.workers.contains_key(&lane) && !self.tried.contains_key(&lane) {
                let started = self.start(lane);
                self.tried.insert(lane, (now, started.is_ok()));
                if let Err(error) = started {
                    post_error(self.segment, &shared.jobs_in(lane, jobs), error);
                }
            }
        }
    }

    fn start(&mut self, lane: Lane) -> Result<(), &'static str> {
        // Parallel queries need the same slots.
        let slow = self.workers.keys().filter(|&&it| it != Lane::Shared).count();
        let may_start = lane == Lane::Shared || slow < global!(max_worker_processes) as usize / 2;
        self.segment.workers.running(lane).end();
        let orders = Orders { lane, generation: self.generation }.pack();
        let start =
            || Handle::start("traffic_control metrics", "traffic_control_custom_metrics", orders);
        let handle = may_start.then(start);
        let handle = handle.flatten().ok_or(match lane {
            Lane::Shared => "no background worker is free; raise max_worker_processes",
            Lane::Own(_) => {
                "the query is slow, and no background worker is free for it; raise max_worker_processes"
            }
        })?;
        self.workers.insert(lane, handle);
        Ok(())
    }

    /// Logs a metric's error if it is a new one, and at most once a minute.
    fn log_error(&mut self, job: Job, now: Nanos) {
        let Some(error) = self.segment.shared.fixed.health.error(job.metric()) else {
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
