//! Custom metrics: the workers that run their queries, and the sampler's watch over those workers.

mod query;
mod supervisor;
mod trust;
mod worker;

pub use supervisor::Supervisor;

use super::Workers;
use crate::pg::clock;
use crate::shmem::Segment;
use traffic_control_core::config::MAX_CUSTOM_METRICS;
use traffic_control_core::health::lanes::{Job, Lane, Running};

/// What a worker is told at its start.
#[derive(Clone, Copy)]
struct Orders {
    lane: Lane,
    generation: u32,
}

fn number_of(lane: Lane) -> usize {
    match lane {
        Lane::Own(position) => position.into(),
        Lane::Shared => MAX_CUSTOM_METRICS,
    }
}

impl Orders {
    fn pack(self) -> usize {
        (self.generation as usize) << 8 | number_of(self.lane)
    }

    fn unpack(packed: usize) -> Self {
        let lane = match packed as u8 {
            number if usize::from(number) == MAX_CUSTOM_METRICS => Lane::Shared,
            position => Lane::Own(position),
        };
        let generation = (packed >> 8) as u32;
        Self { lane, generation }
    }
}

impl Workers {
    fn running(&self, lane: Lane) -> &Running {
        &self.running[number_of(lane)]
    }

    fn jobs_in<'a>(&self, lane: Lane, jobs: &[Job<'a>]) -> Vec<Job<'a>> {
        let here = jobs.iter().filter(|&&job| self.lanes.of(job) == lane);
        here.copied().collect()
    }
}

fn post_error(segment: &Segment, jobs: &[Job], error: &str) {
    for job in jobs {
        (segment.shared.fixed.health).post(job.metric(), Err(error), clock::now());
    }
}
