//! What the watch and the backends tell each other.

use crate::base::host::Host;
use crate::base::time::{Nanos, SECOND};
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64};

#[derive(Zeroable)]
#[repr(align(64))]
pub struct WatchBoard {
    pub(crate) looked_at: AtomicI64,
    pub(crate) is_close_look_wanted: AtomicBool,
    pub(crate) looks_closely: AtomicBool,
    /// Some process waits for a buffer pin or a snapshot, which takes longer to trace than a lock.
    pub has_rare_wait: AtomicBool,
}

impl WatchBoard {
    /// Nothing pauses without the watch, since nobody would end a pause that held others up.
    pub fn is_on_duty(&self, now: Nanos) -> bool {
        now - self.looked_at.load(Relaxed) < 2 * SECOND
    }

    /// Makes the watch look every few milliseconds, for a while.
    pub fn ask_for_close_looks(&self, host: &dyn Host) {
        if !self.is_close_look_wanted.load(SeqCst) {
            self.is_close_look_wanted.store(true, SeqCst);
            if !self.looks_closely.load(SeqCst) {
                host.wake_watch();
            }
        }
    }
}
