//! What the runs of one plan have cost lately, and how many runs are measured.

use crate::base::time::{MILLISECOND, Nanos};
use bytemuck::Zeroable;

const RECENT_RUNS: usize = 16;

/// A mean that includes runs which have not finished, and so may be too low. Old runs fade.
#[derive(Clone, Copy, Zeroable)]
pub(super) struct RunningMean {
    pub runs: f64,
    pub total: f64,
}

impl RunningMean {
    const MOST_RUNS: f64 = 128.0;

    pub fn of(cost: Nanos) -> Self {
        Self { runs: 1.0, total: cost as f64 }
    }

    pub fn add(&mut self, is_new_run: bool, cost: Nanos) {
        if is_new_run && self.runs >= Self::MOST_RUNS {
            (self.runs, self.total) = (self.runs / 2.0, self.total / 2.0);
        }
        self.runs += f64::from(is_new_run);
        self.total += cost as f64;
    }

    pub fn mean(&self) -> Nanos {
        (self.total / self.runs.max(1.0)) as Nanos
    }
}

/// The last few runs that were measured whole.
#[derive(Clone, Copy, Zeroable)]
pub(super) struct RecentCosts {
    costs: [f32; RECENT_RUNS],
    count: usize,
}

impl RecentCosts {
    pub fn of(cost: Nanos) -> Self {
        Self { costs: [cost as f32; RECENT_RUNS], count: RECENT_RUNS }
    }

    pub fn add(&mut self, cost: Nanos) {
        self.costs[self.count % RECENT_RUNS] = cost as f32;
        self.count += 1;
    }

    /// The mean without the costliest run, which may have met cold caches.
    pub fn typical(&self) -> Option<Nanos> {
        let costs = &self.costs[..self.count.min(RECENT_RUNS)];
        let costliest = f64::from(costs.iter().copied().reduce(f32::max)?);
        let total: f64 = costs.iter().copied().map(f64::from).sum();
        Some(match costs.len() {
            1 => total as Nanos,
            count => ((total - costliest) / (count - 1) as f64) as Nanos,
        })
    }
}

/// Has a query's cheap runs measured about twenty times a second, by all backends together.
#[derive(Clone, Copy, Zeroable)]
pub(super) struct SampleRate {
    last_sample: Nanos,
    stride: u8,
}

impl SampleRate {
    const BETWEEN_SAMPLES: Nanos = 50 * MILLISECOND;
    /// While nothing happens, even a query that seldom runs skips this many. A sample costs about
    /// 40,000 instructions, and checkpoints find the slow runs in any case.
    const CALM_STRIDE: u8 = 160;

    pub fn count_sample(&mut self, now: Nanos) {
        self.stride = match now - std::mem::replace(&mut self.last_sample, now) {
            ..Self::BETWEEN_SAMPLES => self.stride.saturating_add(self.stride / 8 + 1),
            gap => (Nanos::from(self.stride) * Self::BETWEEN_SAMPLES / gap) as u8,
        };
    }

    /// How many runs a backend leaves unmeasured.
    pub fn stride(&self, is_calm: bool) -> u8 {
        if is_calm { self.stride.max(Self::CALM_STRIDE) } else { self.stride }
    }
}
