//! Decides when a connection writes to the usage table, and how much.
//!
//! A costly statement is entered as itself. Cheap ones add up, and the sum is entered under the one
//! that takes it over a threshold, which is right on average.

use super::meter::Measured;
use crate::base::time::{MILLISECOND, Nanos, SECOND};
use crate::measure::model::Cost;
use crate::measure::usage::Load;

const WORTH_ENTERING: Nanos = 2 * MILLISECOND;
const LONGEST_SILENCE: Nanos = SECOND;

#[derive(Default)]
struct Pending {
    load: Load,
    entered_at: Nanos,
}

/// Batched statements are summed apart, or they would all be put down to their costlier neighbours.
#[derive(Default)]
pub struct UsageSampler {
    batched: Pending,
    measured: Pending,
    busy_until: Nanos,
}

pub enum Sampled {
    /// One costly statement, which must not be missed.
    Exact(Load),
    /// May be given back with [`UsageSampler::add_batch`] if the table is busy.
    Sum(Load),
}

impl UsageSampler {
    pub fn add_batch(&mut self, load: Load) {
        self.batched.load += load;
    }

    /// What to enter under the statement that was just measured, if anything.
    pub fn add(&mut self, statement: Load, measured: &Measured, now: Nanos) -> Option<Sampled> {
        self.add_batch(measured.batch);
        let Cost { cpu, wall } = statement.cost;
        if cpu.max(wall) >= WORTH_ENTERING {
            return Some(Sampled::Exact(statement));
        }
        let sum = if measured.alike { &mut self.batched } else { &mut self.measured };
        sum.load += statement;
        if sum.load.cost.cpu < WORTH_ENTERING && now - sum.entered_at < LONGEST_SILENCE {
            return None;
        }
        sum.entered_at = now;
        Some(Sampled::Sum(std::mem::take(&mut sum.load)))
    }

    /// When a load that ends now began. A sum is taken to have run in one stretch, but never during
    /// the one before, or a single connection would seem to run several statements at once.
    pub fn busy_since(&mut self, load: Load, now: Nanos) -> Nanos {
        (now - load.cost.wall).max(std::mem::replace(&mut self.busy_until, now))
    }

    pub fn take_all(&mut self) -> Load {
        let mut load = std::mem::take(&mut self.batched.load);
        load += std::mem::take(&mut self.measured.load);
        load
    }
}
