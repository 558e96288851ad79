//! Which worker runs which custom metric.
//!
//! Worker slots are scarce, so all queries start in one shared lane, where each gets a short slice of
//! time. One that outruns its slice is cancelled and set apart, to a lane of its own with its whole
//! timeout, until it has been quick a few times in a row.

use crate::base::time::{MILLISECOND, Nanos};
use crate::policy::config::{CustomMetric, MAX_CUSTOM_METRICS};
use crate::policy::{Metric, Policy};
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicU64};

/// Half the shortest time in which a sample goes stale.
const LONGEST_ROUND: Nanos = 500 * MILLISECOND;
const LONGEST_SLICE: Nanos = 100 * MILLISECOND;
const QUICK_RUNS_TO_REJOIN: u32 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    Shared,
    /// With the position of its metric.
    Own(u8),
}

/// A custom metric that some budget uses.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub spec: &'a CustomMetric,
    pub position: u8,
    pub definition: u64,
}

impl<'a> Job<'a> {
    pub fn all(policy: &'a Policy) -> Vec<Self> {
        let job = |metric| match metric {
            Metric::Builtin(_) => None,
            Metric::Custom { position, definition } => Some(Self {
                spec: policy.custom_metrics.get(usize::from(position))?,
                position,
                definition,
            }),
        };
        let in_use = policy.metrics_in_use();
        in_use.into_iter().filter_map(job).collect()
    }

    pub fn metric(self) -> Metric {
        Metric::Custom { position: self.position, definition: self.definition }
    }
}

/// What each of `jobs` may take in the shared lane, so that all could hang at once and do no harm.
pub fn slice(jobs: usize) -> Nanos {
    (LONGEST_ROUND / jobs.max(1) as Nanos).min(LONGEST_SLICE)
}

/// For each position, the definition that is set apart there, or zero.
#[derive(Zeroable)]
pub struct Lanes([AtomicU64; MAX_CUSTOM_METRICS]);

impl Lanes {
    pub fn of(&self, job: Job) -> Lane {
        match self.0[usize::from(job.position)].load(SeqCst) == job.definition {
            true => Lane::Own(job.position),
            false => Lane::Shared,
        }
    }

    pub fn set_apart(&self, job: Job) {
        self.0[usize::from(job.position)].store(job.definition, SeqCst);
    }

    pub fn rejoin(&self, job: Job) {
        self.0[usize::from(job.position)].store(0, SeqCst);
    }
}

/// The query that a lane's worker is running, for the sampler that watches over it.
#[derive(Zeroable)]
pub struct Running {
    /// Zero between queries.
    definition: AtomicU64,
    deadline: AtomicI64,
}

impl Running {
    pub fn begin(&self, job: Job, deadline: Nanos) {
        self.deadline.store(deadline, SeqCst);
        self.definition.store(job.definition, SeqCst);
    }

    pub fn end(&self) {
        self.definition.store(0, SeqCst);
    }

    /// The definition and its deadline.
    pub fn get(&self) -> Option<(u64, Nanos)> {
        let definition = self.definition.load(SeqCst);
        (definition != 0).then(|| (definition, self.deadline.load(SeqCst)))
    }
}

/// Counts the quick runs in a row of a query that is set apart.
#[derive(Default)]
pub struct Probation(u32);

impl Probation {
    pub fn is_over_after(&mut self, took: Nanos, slice: Nanos) -> bool {
        self.0 = if took <= slice / 2 { self.0 + 1 } else { 0 };
        self.0 >= QUICK_RUNS_TO_REJOIN
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_round_of_hanging_queries_ends_before_a_sample_goes_stale() {
        for jobs in 1..=MAX_CUSTOM_METRICS {
            assert!(slice(jobs) * jobs as Nanos <= LONGEST_ROUND);
        }
    }

    #[test]
    fn one_slow_run_restarts_the_probation() {
        let mut probation = Probation::default();
        let runs = [1, 1, 1, 9, 1, 1, 1, 1, 1, 1, 1, 1];
        let over = runs.map(|took| probation.is_over_after(took, 10));
        assert_eq!(over.iter().position(|&over| over), Some(11));
    }
}
