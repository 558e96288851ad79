//! When the next round of samples is due.

use crate::base::time::Nanos;

#[derive(Default)]
pub struct Schedule {
    next: Nanos,
    policy_version: u64,
}

impl Schedule {
    /// Whether to start a round. A new policy starts one at once. Rounds keep their beat when one is a
    /// little late, and missed ones are not made up for.
    pub fn begin_round(&mut self, policy_version: u64, interval: Nanos, now: Nanos) -> bool {
        let is_new = std::mem::replace(&mut self.policy_version, policy_version) != policy_version;
        if is_new || now - self.next > interval / 2 {
            self.next = now;
        }
        let is_due = now >= self.next;
        if is_due {
            self.next += interval;
        }
        is_due
    }

    pub fn next(&self) -> Nanos {
        self.next
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounds_keep_their_beat_and_never_bunch_up() {
        let mut schedule = Schedule::default();
        let mut ask = |version, now| (schedule.begin_round(version, 100, now), schedule.next());
        assert_eq!(ask(1, 1000), (true, 1100));
        assert_eq!(ask(1, 1099), (false, 1100));
        assert_eq!(ask(1, 1110), (true, 1200));
        assert_eq!(ask(1, 1750), (true, 1850));
        assert_eq!(ask(2, 1760), (true, 1860));
    }
}
