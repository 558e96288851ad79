//! `refusal_delay`: slows a client that retries at once, since a refusal costs the server something too.

use crate::base::time::{MILLISECOND, Nanos};

const IMMEDIATE_REFUSALS: u32 = 3;

#[derive(Default)]
pub struct Streak {
    refusals: u32,
}

impl Streak {
    /// Counts a refusal, and returns how long to delay before it.
    pub fn refuse(&mut self, longest_delay: Nanos) -> Nanos {
        let doublings = self.refusals.checked_sub(IMMEDIATE_REFUSALS);
        self.refusals = self.refusals.saturating_add(1);
        doublings.map_or(0, |times| (MILLISECOND << times.min(40)).min(longest_delay))
    }

    #[inline]
    pub fn end(&mut self) {
        self.refusals = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_are_immediate_and_then_the_delay_doubles_up_to_the_cap() {
        let mut streak = Streak::default();
        let mut next = || streak.refuse(10 * MILLISECOND) / MILLISECOND;
        assert_eq!([(); 9].map(|()| next()), [0, 0, 0, 1, 2, 4, 8, 10, 10]);
        assert!((0..1000).all(|_| next() == 10));
        streak.end();
        assert_eq!(streak.refuse(10 * MILLISECOND), 0);
    }
}
