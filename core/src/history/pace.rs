//! How often the recorder samples.

use crate::base::time::{MICROSECOND, MILLISECOND, Nanos, SECOND, UnixMicros};

const USUAL_INTERVAL: Nanos = 100 * MILLISECOND;
/// Samples are this many times their CPU apart, which keeps the recorder near 0.5% of a CPU.
const INTERVAL_PER_COST: Nanos = 200;

pub struct SamplingPace {
    cpu_clock: Nanos,
    /// A moving average of the CPU from one sample to the next.
    cost: Nanos,
    random: fastrand::Rng,
}

impl SamplingPace {
    pub fn new(cpu_clock: Nanos) -> Self {
        Self { cpu_clock, cost: 0, random: fastrand::Rng::with_seed(cpu_clock as u64) }
    }

    /// The interval is random, so that no periodic load hides between samples. One sample falls at the
    /// end of each second, so that statements count for the second in which they ran.
    pub fn until_next_sample(&mut self, cpu_clock: Nanos, date: UnixMicros) -> Nanos {
        let spent = cpu_clock - std::mem::replace(&mut self.cpu_clock, cpu_clock);
        self.cost += (spent - self.cost) / 16;
        let mean = (self.cost * INTERVAL_PER_COST).max(USUAL_INTERVAL);
        let (interval, to_second) = (
            self.random.i64(mean / 2..mean * 3 / 2),
            SECOND - date.rem_euclid(1_000_000) * MICROSECOND,
        );
        if interval + mean / 2 >= to_second { to_second } else { interval }
    }
}
