//! Guarantees progress to code that starts again whenever an interrupt is pending.
//!
//! Such code usually holds a lock that keeps it from serving the interrupt, as an SP-GiST insert does.
//! So our timers wait for a moment without locks, and wait twice as long each time that none came.
//! Another extension may start again without holding any. Nothing tells that from a plain loop, so its
//! code gets a stretch without interrupts each time that the statement's CPU has doubled.

use crate::base::time::{MICROSECOND, MILLISECOND, Nanos};
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};

const FIRST_WAIT: Nanos = 20 * MICROSECOND;
/// From this wait on, other processes keep their prods back too.
const LONG_WAIT: Nanos = 8 * MILLISECOND;
const CPU_BEFORE_FIRST_STRETCH: Nanos = 32 * MILLISECOND;
/// A stretch is this small a part of the CPU that the statement has used.
const STRETCH_DIVISOR: i64 = 8;

/// Written by its own process, also in signal handlers. All times are on that process's CPU clock.
#[derive(Zeroable)]
pub struct Quiet {
    /// The client's message that the rest is about.
    message: AtomicI64,
    began: AtomicI64,
    latest: AtomicI64,
    longest_wait: AtomicI64,
    /// Zero unless a timer is waiting for a moment without locks.
    waiting_since: AtomicI64,
    stretch_ends: AtomicI64,
    next_stretch: AtomicI64,
    /// Its CPU timer is on, and so those of its parallel workers must be.
    pub is_ticking: AtomicBool,
}

impl Quiet {
    /// For a timer that has fired. `is_held_off` says that Postgres could not serve an interrupt now.
    pub fn may_interrupt(&self, message: i64, cpu: Nanos, is_held_off: bool) -> bool {
        if self.message.swap(message, Relaxed) != message {
            self.began.store(cpu, Relaxed);
            self.next_stretch.store(cpu + CPU_BEFORE_FIRST_STRETCH, Relaxed);
            for time in [&self.longest_wait, &self.waiting_since, &self.stretch_ends] {
                time.store(0, Relaxed);
            }
        }
        self.latest.store(cpu, Relaxed);
        if self.is_in_a_stretch() {
            return false;
        }
        if is_held_off {
            let since = Some(self.waiting_since.load(Relaxed)).filter(|&it| it != 0).unwrap_or(cpu);
            let longest = self.longest_wait.load(Relaxed);
            // The first few interrupts do not wait, so that most statements are never affected.
            if longest > 4 * FIRST_WAIT && cpu - since < longest {
                self.waiting_since.store(since, Relaxed);
                return false;
            }
            self.longest_wait.store((2 * longest.max(cpu - since)).max(FIRST_WAIT), Relaxed);
        }
        self.waiting_since.store(0, Relaxed);
        true
    }

    /// For a checkpoint. `may_start_again` is slow, and is asked seldom.
    pub fn plan_stretch(&self, message: i64, may_start_again: impl FnOnce() -> bool) {
        let cpu = self.latest.load(Relaxed);
        if self.message.load(Relaxed) != message || cpu < self.next_stretch.load(Relaxed) {
            return;
        }
        let used = cpu - self.began.load(Relaxed);
        let stretch = used / STRETCH_DIVISOR;
        let is_granted = may_start_again();
        self.stretch_ends.store(if is_granted { cpu + stretch } else { 0 }, Relaxed);
        self.next_stretch.store(cpu + if is_granted { used } else { stretch }, Relaxed);
    }

    fn is_in_a_stretch(&self) -> bool {
        self.latest.load(Relaxed) < self.stretch_ends.load(Relaxed)
    }

    /// Whether a prod could make it start again. Its own timer will bring the checkpoint instead.
    pub fn declines_prods(&self) -> bool {
        self.is_ticking.load(Relaxed)
            && (self.is_in_a_stretch() || self.longest_wait.load(Relaxed) >= LONG_WAIT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::SECOND;

    /// The CPU that it takes to get `work` done in one go, under a timer of this period.
    fn cpu_to_finish(work: Nanos, period: Nanos, holds_a_lock: bool) -> Nanos {
        let (quiet, mut done) = (Quiet::zeroed(), 0);
        let mut ticks = (1..).map(|tick| tick * period).take_while(|&cpu| cpu < 100 * work);
        let finished = ticks.find(|&cpu| {
            done += period;
            if done < work && quiet.may_interrupt(1, cpu, holds_a_lock) {
                quiet.plan_stretch(1, || !holds_a_lock);
                done = 0;
            }
            done >= work
        });
        finished.expect("it never finishes")
    }

    #[test]
    fn work_of_any_length_gets_done() {
        for period in [150 * MICROSECOND, 4 * MILLISECOND] {
            for work in [20 * MILLISECOND, 300 * MILLISECOND, 10 * SECOND] {
                assert!(cpu_to_finish(work, period, true) < 5 * work);
                assert!(cpu_to_finish(work, period, false) < 20 * work);
            }
        }
    }

    #[test]
    fn other_code_and_the_next_statement_are_interrupted_at_once() {
        let quiet = Quiet::zeroed();
        for tick in 1..1000 {
            assert!(quiet.may_interrupt(1, tick * MILLISECOND, false));
            quiet.plan_stretch(1, || false);
        }
        assert!(quiet.may_interrupt(1, 10 * SECOND, false));
        quiet.plan_stretch(1, || true);
        assert!(!quiet.may_interrupt(1, 11 * SECOND, false));
        assert!(quiet.may_interrupt(2, 11 * SECOND, true));
    }
}
