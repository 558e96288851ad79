//! Tells our own heartbeats from real changes, so that one heartbeat never calls for the next.
//!
//! A standby reports its position when it receives WAL and when it has caught up. In between, behind a
//! quiet primary, it is silent for seconds unless a heartbeat gives it something to receive.

use super::Lsn;
use std::ops::Range;

/// The latest stretch of WAL that holds nothing but heartbeats.
#[derive(Default)]
pub struct Heartbeats(Range<Lsn>);

impl Heartbeats {
    pub fn note(&mut self, record: Range<Lsn>) {
        match record.start == self.0.end {
            true => self.0.end = record.end,
            false => self.0 = record,
        }
    }

    /// Where the flushed WAL ends, leaving out heartbeats at its end.
    pub fn last_change(&self, flushed: Lsn) -> Lsn {
        match flushed <= self.0.end {
            true => flushed.min(self.0.start),
            false => flushed,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_other_records_move_the_last_change() {
        let mut beats = Heartbeats::default();
        assert_eq!(beats.last_change(100), 100);
        beats.note(100..124);
        beats.note(124..148);
        assert_eq!([100, 124, 148].map(|at| beats.last_change(at)), [100; 3]);
        assert_eq!(beats.last_change(200), 200);
        beats.note(300..324);
        assert_eq!(beats.last_change(200), 200);
        assert_eq!(beats.last_change(324), 300);
    }
}
