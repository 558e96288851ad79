//! How much CPU all other work leaves for statements of low priority.
//!
//! Other work, inside Postgres or not, shows as time that they spend waiting for a CPU. So their
//! allowance is halved while they wait much, and grows while they do not.

use super::Ran;
use crate::base::time::Nanos;
use crate::guards::cpu::constants::{
    LOW_GROWTH, LOW_GUARANTEE, LOW_LEAST_SERVED, LOW_PERIOD, LOW_SHRINK, SLICE, TELLING_STRETCH,
};
use bytemuck::Zeroable;

#[derive(Zeroable)]
pub(super) struct Leftover {
    /// The part of the server that they may not use.
    withheld: f64,
    /// When they will have used no more than their allowance, and no more than is guaranteed.
    allowed_at: Nanos,
    guaranteed_at: Nanos,
    window_began: Nanos,
    window: Ran,
    /// In the last window.
    waited_much: bool,
}

impl Leftover {
    /// In CPUs.
    pub fn allowance(&self, cpus: f64) -> f64 {
        (1.0 - self.withheld) * cpus
    }

    pub fn is_allowed(&self, now: Nanos) -> bool {
        now >= self.allowed_at
    }

    pub fn is_owed(&self, now: Nanos) -> bool {
        now >= self.guaranteed_at
    }

    /// `running` is the CPUs that the holders of turns would use if each had its own.
    pub fn charge(&mut self, ran: Ran, cpus: f64, running: f64, now: Nanos) {
        let after =
            |at: Nanos, rate: f64| at.max(now - LOW_PERIOD) + (ran.cpu as f64 / rate) as Nanos;
        let most_ahead = now + (2 * SLICE) * (1.0 / LOW_GUARANTEE / cpus.min(1.0)) as Nanos;
        self.guaranteed_at = after(self.guaranteed_at, LOW_GUARANTEE * cpus).min(most_ahead);
        self.allowed_at = match self.withheld > 0.0 {
            true => after(self.allowed_at, self.allowance(cpus)).min(self.guaranteed_at),
            false => 0,
        };

        self.window.cpu += ran.cpu;
        self.window.waited += ran.waited;
        let Ran { cpu, waited } = self.window;
        if now - self.window_began < LOW_PERIOD || cpu < TELLING_STRETCH {
            return;
        }
        // More turns than CPUs make their holders wait for each other.
        let served = cpu as f64 / (cpu + waited) as f64 * (running / cpus).max(1.0);
        let part = 1.0 - self.withheld;
        let waited_before = std::mem::replace(&mut self.waited_much, served < LOW_LEAST_SERVED);
        let part = match self.waited_much {
            // Once may be the kernel's doing: it can leave two on one CPU while another idles.
            true if part >= 1.0 && !waited_before => part,
            true => part * LOW_SHRINK,
            false => part * LOW_GROWTH,
        };
        self.withheld = 1.0 - part.clamp(LOW_GUARANTEE, 1.0);
        (self.window_began, self.window) = (now, Ran::default());
    }
}
