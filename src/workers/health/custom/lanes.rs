//! What the sampler and the workers for custom metrics tell each other.

use crate::pg::clock;
use crate::shmem::{Segment, Workers};
use traffic_control_core::measure::health::lanes::{Job, Lane, Running};
use traffic_control_core::policy::config::MAX_CUSTOM_METRICS;

/// What a worker is told at its start.
#[derive(Clone, Copy)]
pub struct Orders {
    pub lane: Lane,
    pub generation: u32,
}

fn number_of(lane: Lane) -> usize {
    match lane {
        Lane::Own(position) => position.into(),
        Lane::Shared => MAX_CUSTOM_METRICS,
    }
}

impl Orders {
    pub fn pack(self) -> usize {
        (self.generation as usize) << 8 | number_of(self.lane)
    }

    pub fn unpack(packed: usize) -> Self {
        let lane = match packed as u8 {
            number if usize::from(number) == MAX_CUSTOM_METRICS => Lane::Shared,
            position => Lane::Own(position),
        };
        let generation = (packed >> 8) as u32;
        Self { lane, generation }
    }
}

impl Workers {
    pub fn running(&self, lane: Lane) -> &Running {
        &self.running[number_of(lane)]
    }

    pub fn jobs_in<'a>(&self, lane: Lane, jobs: &[Job<'a>]) -> Vec<Job<'a>> {
        let here = jobs.iter().filter(|&&job| self.lanes.of(job) == lane);
        here.copied().collect()
    }
}

pub fn post_error(segment: &Segment, jobs: &[Job], error: &str) {
    for job in jobs {
        (segment.shared.budgets.health).post(job.metric(), Err(error), clock::now());
    }
}
