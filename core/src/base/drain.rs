//! The steady rate at which debt drains.

use super::time::Nanos;
use serde::{Deserialize, Serialize};

/// Levels count in ticks, since nanoseconds would overflow after a year of draining 300 CPUs.
pub(crate) const TICK: Nanos = 32;

/// No drain goes on past this, which leaves room for sums without checks.
pub(crate) const HIGHEST: i64 = 1 << 61;

#[inline]
pub(crate) fn ticks(time: Nanos) -> i64 {
    time.wrapping_add(TICK / 2).div_euclid(TICK)
}

/// How much a budget's buckets could have drained by any moment. A bucket's debt is its level less
/// that amount, so nothing has to sweep, and a new rate changes no debt.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Drain {
    since: Nanos,
    drained_before: i64,
    /// In CPUs, or in bytes a nanosecond.
    rate: f64,
    /// The same in ticks, as a binary fraction, since converting to and from a float is slow.
    scaled_rate: i64,
}

const SCALE_BITS: u32 = 48;

impl Drain {
    pub fn new(rate: f64, now: Nanos) -> Self {
        Self {
            since: now,
            // Far above the level of a new bucket, even for a clock read before `since`.
            drained_before: 1 << 48,
            rate,
            scaled_rate: (rate / TICK as f64 * (1_u64 << SCALE_BITS) as f64).ceil() as i64,
        }
    }

    pub fn with_rate(self, rate: f64, now: Nanos) -> Self {
        if rate == self.rate {
            return self;
        }
        Self { drained_before: self.drained(now), ..Self::new(rate, now) }
    }

    #[inline(always)]
    pub(crate) fn drained(&self, now: Nanos) -> i64 {
        let scaled = i128::from(now - self.since) * i128::from(self.scaled_rate);
        if (scaled >> i64::BITS) as i64 >= HIGHEST >> (i64::BITS - SCALE_BITS) {
            std::hint::cold_path();
            return HIGHEST;
        }
        (self.drained_before + (scaled >> SCALE_BITS) as i64).min(HIGHEST)
    }

    pub fn time_to_drain(&self, debt: Nanos) -> Nanos {
        (debt as f64 / self.rate).ceil() as Nanos
    }
}
