//! Custom metrics: the workers that run their queries, and the sampler's watch over those workers.

mod lanes;
mod query;
mod supervisor;
mod trust;
mod worker;

pub use supervisor::MetricsSupervisor;
