//! Background workers.

pub mod health;
pub mod publishing;
pub mod sampler;
mod watch;

pub fn install() {
    sampler::install();
    publishing::install();
}
