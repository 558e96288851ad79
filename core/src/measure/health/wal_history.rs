//! When each part of the WAL was first seen, in bounded memory.

use super::Lsn;
use crate::base::time::Nanos;

const CAPACITY: usize = 4096;
/// Points are merged if they are closer than their age divided by this.
const PRECISION: Nanos = 50;

/// The WAL from the previous point up to `end` appeared at `at`.
#[derive(Clone, Copy)]
struct Point {
    end: Lsn,
    at: Nanos,
}

#[derive(Default)]
pub struct WalHistory {
    points: Vec<Point>,
}

impl WalHistory {
    pub fn head(&self) -> Option<Lsn> {
        self.points.last().map(|point| point.end)
    }

    pub fn record(&mut self, head: Lsn, now: Nanos) {
        match self.head() {
            Some(known) if head == known => return,
            // A standby has followed a new timeline.
            Some(known) if head < known => self.points.clear(),
            _ if self.points.len() >= CAPACITY => self.thin_out(now),
            _ => {}
        }
        self.points.push(Point { end: head, at: now });
    }

    /// How long ago the first byte after `position` was seen. Zero if there is none.
    pub fn age_after(&self, position: Lsn, now: Nanos) -> Nanos {
        let next = self.points.partition_point(|point| point.end <= position);
        self.points.get(next).map_or(0, |point| now - point.at)
    }

    /// Whether the byte after `position` was there before the first look, and so may be any older.
    pub fn starts_after(&self, position: Lsn) -> bool {
        (self.points.first()).is_some_and(|first| position < first.end)
    }

    /// A merged point keeps the earlier time, so that thinning never hides lag.
    fn thin_out(&mut self, now: Nanos) {
        let first = self.points.remove(0);
        self.points.dedup_by(|later, earlier| {
            let is_close = later.at - earlier.at <= (now - later.at) / PRECISION;
            if is_close {
                earlier.end = later.end;
            }
            is_close
        });
        self.points.insert(0, first);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::{MILLISECOND, SECOND};

    #[test]
    fn a_long_history_stays_small_and_nearly_exact() {
        let (mut history, step, steps) = (WalHistory::default(), 10 * MILLISECOND, 500_000);
        for tick in 0..=steps {
            history.record(tick as Lsn * 100, tick * step);
            assert!(history.points.len() <= CAPACITY);
        }
        for tick in (1..=steps).step_by(997) {
            let exact = (steps - tick) * step;
            let age = history.age_after(tick as Lsn * 100 - 1, steps * step);
            assert!((exact..=exact + exact / 20).contains(&age), "{exact} {age}");
        }
    }

    #[test]
    fn wal_that_was_taken_back_is_forgotten() {
        let mut history = WalHistory::default();
        history.record(900, 0);
        history.record(500, SECOND);
        assert_eq!(history.age_after(500, 9 * SECOND), 0);
        assert_eq!(history.age_after(400, 9 * SECOND), 8 * SECOND);
    }
}
