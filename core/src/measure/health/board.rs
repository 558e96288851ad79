//! The latest sample of each metric. Samplers write it; statements only read it.

use crate::base::text::AtomicText;
use crate::base::time::{Nanos, SECOND};
use crate::policy::Metric;
use crate::policy::config::{BuiltinMetric, MAX_CUSTOM_METRICS};
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

/// In the metric's unit; durations in milliseconds, sizes in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    pub value: f64,
    /// Where the value is bound to go, if that is known. Thresholds apply to the greater of the two.
    pub projected: f64,
}

impl From<f64> for Reading {
    fn from(value: f64) -> Self {
        let projected = value;
        Self { value, projected }
    }
}

impl Reading {
    pub fn worst(self) -> f64 {
        self.value.max(self.projected)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    /// `None` if the sampling failed.
    pub reading: Option<Reading>,
    /// Part of the sampling failed, so the truth may be worse than the reading.
    pub is_partial: bool,
    pub at: Nanos,
}

impl Sample {
    /// The reading, unless it is stale.
    pub fn fresh(self, now: Nanos, sample_interval: Nanos) -> Option<Reading> {
        (self.at_least(now, sample_interval)).filter(|_| !self.is_partial)
    }

    /// A recent reading, even a partial one: enough to exceed a threshold, but not to be under it.
    pub fn at_least(self, now: Nanos, sample_interval: Nanos) -> Option<Reading> {
        (self.reading).filter(|_| now - self.at <= (4 * sample_interval).max(SECOND))
    }
}

#[derive(Zeroable)]
#[repr(align(64))]
struct BoardEntry {
    definition: AtomicU64,
    at: AtomicI64,
    value: AtomicU64,
    projected: AtomicU64,
    has_reading: AtomicBool,
    failed: AtomicBool,
    error: AtomicText<478>,
}

#[derive(Zeroable)]
pub struct HealthBoard([BoardEntry; BuiltinMetric::ALL.len() + MAX_CUSTOM_METRICS]);

impl HealthBoard {
    pub fn post(&self, metric: Metric, result: Result<Reading, &str>, now: Nanos) {
        self.store(metric, result.ok(), result.err(), now);
    }

    /// Posts an error, with what is known in spite of it. That a lag is at least zero is no knowledge.
    pub fn post_partial(&self, metric: Metric, at_least: Reading, error: &str, now: Nanos) {
        let reading = Some(at_least).filter(|reading| reading.worst() > 0.0);
        self.store(metric, reading, Some(error), now);
    }

    fn store(&self, metric: Metric, reading: Option<Reading>, error: Option<&str>, now: Nanos) {
        let (index, definition) = metric.place();
        let entry = &self.0[index];
        if let Some(reading) = reading {
            entry.value.store(reading.value.to_bits(), Relaxed);
            entry.projected.store(reading.projected.to_bits(), Relaxed);
        }
        if let Some(error) = error {
            entry.error.store(error);
        }
        entry.failed.store(error.is_some(), Release);
        entry.has_reading.store(reading.is_some(), Release);
        entry.at.store(now, Release);
        entry.definition.store(definition, Release);
    }

    fn entry(&self, metric: Metric) -> Option<&BoardEntry> {
        let (index, definition) = metric.place();
        Some(&self.0[index]).filter(|entry| entry.definition.load(Acquire) == definition)
    }

    /// `None` if the metric was never sampled.
    pub fn latest(&self, metric: Metric) -> Option<Sample> {
        let entry = self.entry(metric)?;
        let at = entry.at.load(Acquire);
        let reading = entry.has_reading.load(Acquire).then(|| Reading {
            value: f64::from_bits(entry.value.load(Relaxed)),
            projected: f64::from_bits(entry.projected.load(Relaxed)),
        });
        let is_partial = entry.failed.load(Acquire);
        Some(Sample { reading, is_partial, at })
    }

    /// Why the latest sample failed, if it did.
    pub fn error(&self, metric: Metric) -> Option<String> {
        let entry = self.entry(metric)?;
        entry.failed.load(Acquire).then(|| entry.error.load())
    }
}
