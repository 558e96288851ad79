//! Decides whether holding long statements back would help anybody, and stops when it costs too much.

use super::constants::{
    FIRST_REST, LEAST_FLOOD, LEAST_HEAVY_PART, LEAST_PART_OF_STOCK, LEAST_USED_PART, LONGEST_REST,
    MOST_SHORTFALL, SHORTFALL_FOR_A_SPARE_TURN, TELLING_REST,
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
    /// The part of the machine's time that its hypervisor took.
    pub stolen: f64,
    pub has_short_statements: bool,
    /// Some statement was waiting for a turn at every look.
    pub had_waiters: bool,
}

/// The mean part of the server that Postgres has used over some periods.
#[derive(Clone, Copy, Default)]
struct MeanUse {
    length: Nanos,
    sum: f64,
}

impl MeanUse {
    fn add(&mut self, part: f64, length: Nanos) {
        (self.length, self.sum) = (self.length + length, self.sum + part * length as f64);
    }

    fn part(self) -> f64 {
        self.sum / self.length.max(1) as f64
    }
}

#[derive(Clone, Default)]
pub struct CpuJudge {
    verdict: CpuVerdict,
    shortfall: f64,
    /// While that shortfall grew because Postgres used too little, and in the rest that followed.
    in_shortfall: MeanUse,
    in_rest: MeanUse,
    /// What is enough in place of `LEAST_USED_PART`, and until when.
    enough: (f64, Nanos),
    rests_until: Nanos,
    last_rest: Nanos,
}

impl CpuJudge {
    pub fn rests_until(&self) -> Nanos {
        self.rests_until
    }

    pub fn wants_a_spare_turn(&self) -> bool {
        self.shortfall > SHORTFALL_FOR_A_SPARE_TURN as f64
    }

    pub fn judge(&mut self, period: &CpuPeriod, crowds: &Crowds, now: Nanos) -> CpuVerdict {
        let heavy = period.used_by_heavy.max(LEAST_FLOOD * period.cpus);
        let short = period.used_by_short;
        let used = (period.used_by_long + short) / period.cpus + period.stolen;
        let heavy_part = heavy / (heavy + short);
        let has_held = self.verdict == CpuVerdict::Holding && period.had_waiters;
        if has_held {
            self.check_cost(used, heavy_part, period.length, now);
        } else if self.verdict == CpuVerdict::Resting {
            self.check_rest(used, period.length, now);
        }
        let has_victim = period.has_short_statements || crowds.light > 0.0 || crowds.are_unequal;
        let is_over_share = has_held || heavy_part > LEAST_HEAVY_PART;
        self.verdict = match has_victim && is_over_share && !crowds.heavy.is_empty() {
            false => CpuVerdict::Idle,
            true if now < self.rests_until => CpuVerdict::Resting,
            true => CpuVerdict::Holding,
        };
        self.verdict
    }

    /// Starts a rest once turns have cost too much.
    fn check_cost(&mut self, used: f64, heavy_part: f64, length: Nanos, now: Nanos) {
        let enough = if now < self.enough.1 { self.enough.0 } else { LEAST_USED_PART };
        let (unused, lost_to_short) = (enough - used, LEAST_HEAVY_PART - heavy_part);
        if self.shortfall == 0.0 {
            self.in_shortfall = MeanUse::default();
        }
        // A flood counts as no use, so that its rest never ends early.
        self.in_shortfall.add(if lost_to_short > 0.0 { 0.0 } else { used }, length);
        self.shortfall = (self.shortfall + unused.max(lost_to_short) * length as f64).max(0.0);
        if self.shortfall > MOST_SHORTFALL as f64 {
            let has_failed_lately = now - self.rests_until < LONGEST_REST;
            let rest = if has_failed_lately { 2 * self.last_rest } else { 0 };
            self.last_rest = rest.clamp(FIRST_REST, LONGEST_REST);
            (self.rests_until, self.shortfall) = (now + self.last_rest, 0.0);
            self.in_rest = MeanUse::default();
        }
    }

    /// Ends a rest that gains Postgres nothing.
    fn check_rest(&mut self, used: f64, length: Nanos, now: Nanos) {
        self.in_rest.add(used, length);
        let enough = LEAST_PART_OF_STOCK * self.in_rest.part();
        if self.in_rest.length >= TELLING_REST && self.in_shortfall.part() >= enough {
            (self.rests_until, self.enough) =
                (now, (enough.min(LEAST_USED_PART), now + LONGEST_REST));
        }
    }
}
