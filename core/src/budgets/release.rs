//! Lets the waiters of a budget go one by one when its metrics recover.

use crate::base::time::Nanos;
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU32};

#[derive(Zeroable)]
pub struct Release {
    next: AtomicI64,
    /// Since a waiter last saw a metric over its threshold.
    released: AtomicU32,
}

impl Release {
    pub fn restart(&self) {
        self.released.store(0, Relaxed);
    }

    /// Lets one waiter go, or says when to ask again. The second goes a whole sample after the first,
    /// so that the metric can show the effect; then the pace rises steadily.
    pub fn pass(&self, now: Nanos, sample_interval: Nanos) -> Result<(), Nanos> {
        let pace = f64::from(self.released.load(Relaxed)).mul_add(2.0, 1.0).sqrt();
        let gap = (sample_interval as f64 / pace) as Nanos;
        let claim = |next: Nanos| (next <= now).then_some(now + gap);
        self.next.fetch_update(Relaxed, Relaxed, claim)?;
        self.released.fetch_add(1, Relaxed);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::{MILLISECOND, SECOND};

    #[test]
    fn waiters_go_singly_and_ever_faster() {
        let release = Release::zeroed();
        let ticks = (1..=4000).map(|tick| tick * MILLISECOND);
        let gone: Vec<_> = (ticks.filter(|&at| release.pass(at, SECOND / 4).is_ok())).collect();
        assert_eq!(gone[1] - gone[0], SECOND / 4);
        assert!(gone.windows(3).all(|at| at[2] - at[1] <= at[1] - at[0]));
        assert!((100..200).contains(&gone.len()), "{}", gone.len());

        release.restart();
        assert_eq!(release.pass(5 * SECOND, SECOND), Ok(()));
        assert_eq!(release.pass(5 * SECOND, SECOND), Err(6 * SECOND));
    }
}
