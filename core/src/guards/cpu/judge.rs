//! Decides whether holding long statements back would help anybody, and stops when it costs too much.

use super::constants::{
    FIRST_REST, LEAST_HEAVY_PART, LEAST_USED_PART, LONGEST_REST, MOST_SHORTFALL,
};
use super::crowds::Crowds;
use crate::base::time::Nanos;
use bytemuck::Zeroable;

#[derive(Clone, Copy, Debug, Default, PartialEq, Zeroable, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[repr(u8)]
pub enum CpuVerdict {
    /// Everything runs as on stock Postgres.
    #[default]
    Idle = 0,
    /// Heavy statements take turns, and let short ones go first.
    Holding,
    /// They only let short ones go first, because turns have left the CPUs to another program or unused.
    Resting,
}

/// The server since the last judgement. Amounts are in CPUs.
#[derive(Clone, Copy, Debug, Default, Zeroable)]
pub struct CpuPeriod {
    pub length: Nanos,
    pub cpus: f64,
    pub used_by_long: f64,
    /// The part of that which heavy queries used.
    pub used_by_heavy: f64,
    pub used_by_short: f64,
    pub has_short_statements: bool,
    /// Some statement was waiting for a turn at every look.
    pub had_waiters: bool,
}

#[derive(Clone, Default)]
pub struct CpuJudge {
    verdict: CpuVerdict,
    shortfall: f64,
    rests_until: Nanos,
    last_rest: Nanos,
}

impl CpuJudge {
    pub fn rests_until(&self) -> Nanos {
        self.rests_until
    }

    pub fn judge(&mut self, period: &CpuPeriod, crowds: &Crowds, now: Nanos) -> CpuVerdict {
        let &CpuPeriod {
            cpus, used_by_long: long, used_by_heavy: heavy, used_by_short: short, ..
        } = period;
        let has_held = self.verdict == CpuVerdict::Holding && period.had_waiters;
        let heavy_part = heavy / (heavy + short).max(f64::MIN_POSITIVE);
        if has_held {
            let missing =
                (LEAST_USED_PART - (long + short) / cpus).max(LEAST_HEAVY_PART - heavy_part);
            self.shortfall = (self.shortfall + missing * period.length as f64).max(0.0);
        }
        if self.shortfall > MOST_SHORTFALL as f64 {
            let failed_lately = now - self.rests_until < LONGEST_REST;
            let rest = if failed_lately { 2 * self.last_rest } else { 0 };
            self.last_rest = rest.clamp(FIRST_REST, LONGEST_REST);
            (self.rests_until, self.shortfall) = (now + self.last_rest, 0.0);
        }
        let has_victim = period.has_short_statements || crowds.light > 0.0 || crowds.are_unequal;
        // While they wait, their use says nothing of what they would take, and the shortfall decides.
        let is_over_share = has_held || heavy_part > LEAST_HEAVY_PART;
        self.verdict = match has_victim && is_over_share && !crowds.heavy.is_empty() {
            false => CpuVerdict::Idle,
            true if now < self.rests_until => CpuVerdict::Resting,
            true => CpuVerdict::Holding,
        };
        self.verdict
    }
}
