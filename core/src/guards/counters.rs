//! What each guard has done.

use super::Guard;
use crate::log_limit::LogLimit;
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};

#[derive(Zeroable)]
pub struct Tally {
    pub actions: AtomicU64,
    pub warned: AtomicU64,
    /// The date of the last of either, or zero.
    pub last_at: AtomicI64,
    pub log: LogLimit,
}

#[derive(Zeroable)]
pub struct GuardCounters([Tally; Guard::ALL.len()]);

impl GuardCounters {
    pub fn of(&self, guard: Guard) -> &Tally {
        &self.0[guard as usize]
    }

    pub fn clear(&self) {
        for tally in &self.0 {
            tally.actions.store(0, Relaxed);
            tally.warned.store(0, Relaxed);
            tally.last_at.store(0, Relaxed);
        }
    }
}
