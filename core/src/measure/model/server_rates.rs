//! The server-wide `k`, for patterns not yet seen: the median of recent patterns, one vote each.

use super::{Averages, Cost};
use crate::base::time::Nanos;
use bytemuck::Zeroable;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Nanoseconds for a unit of plan cost: about what a scan in memory takes with default cost settings.
const BUILT_IN: f64 = 3_000.0;
/// So that it takes several patterns to outvote the built-in value.
const BUILT_IN_VOTES: usize = 3;
const VOTES: usize = 32;
/// A rate this many times above or below the built-in one says that the plan's cost is no guide.
const PLAUSIBLE: f64 = 100.0;
/// Below this cost, time goes to planning, the protocol or a function more than to the plan.
const SMALLEST_TELLING_PLAN: f64 = 1_000.0;

#[derive(Zeroable)]
struct Election {
    votes: [AtomicU64; VOTES],
    median: AtomicU64,
}

impl Election {
    fn rate(&self) -> f64 {
        match self.median.load(Relaxed) {
            0 => BUILT_IN,
            bits => f64::from_bits(bits),
        }
    }

    fn vote(&self, voter: u64, rate: f64) {
        if !(BUILT_IN / PLAUSIBLE..=BUILT_IN * PLAUSIBLE).contains(&rate) {
            return;
        }
        self.votes[voter as usize % VOTES].store(rate.to_bits(), Relaxed);
        // Positive floats sort as their bits do.
        let mut votes = [BUILT_IN.to_bits(); VOTES + BUILT_IN_VOTES];
        for (copy, vote) in votes.iter_mut().zip(&self.votes) {
            *copy = vote.load(Relaxed);
        }
        votes.sort_unstable();
        let cast = &votes[votes.partition_point(|&vote| vote == 0)..];
        self.median.store(cast[cast.len() / 2], Relaxed);
    }

    fn clear(&self) {
        for cell in self.votes.iter().chain([&self.median]) {
            cell.store(0, Relaxed);
        }
    }
}

#[derive(Zeroable)]
pub struct ServerRates {
    cpu: Election,
    wall: Election,
}

impl ServerRates {
    pub fn estimate(&self, plan_cost: f64) -> Cost {
        Cost::estimated(self.cpu.rate() * plan_cost, self.wall.rate() * plan_cost)
    }

    /// The cost of a plan that would be estimated at this much CPU.
    pub fn plan_cost_of(&self, cpu: Nanos) -> f64 {
        cpu as f64 / self.cpu.rate()
    }

    pub(super) fn vote(&self, voter: u64, averages: &Averages) {
        if averages.plan_cost >= SMALLEST_TELLING_PLAN && averages.cpu >= super::SHORT as f64 {
            self.cpu.vote(voter, averages.cpu / averages.plan_cost);
            self.wall.vote(voter, averages.wall / averages.plan_cost);
        }
    }

    pub fn clear(&self) {
        self.cpu.clear();
        self.wall.clear();
    }
}
