//! What one connection remembers from statement to statement.

pub mod classifier;
pub mod meter;
pub mod pacing;
pub mod passes;
pub mod throttle;
pub mod usage_sampler;
