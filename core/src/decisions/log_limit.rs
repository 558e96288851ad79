//! Keeps a storm of refusals out of the server log.

use crate::base::time::{Nanos, SECOND};
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};

const LINES_A_SECOND: usize = 10;

#[derive(Zeroable)]
pub struct LogLimit {
    /// When each of the last lines stops counting.
    expiries: [AtomicI64; LINES_A_SECOND],
    left_out: AtomicU64,
}

#[derive(Debug, PartialEq)]
pub enum LogLine {
    Write,
    /// `first` since the count was last taken.
    LeaveOut {
        first: bool,
    },
}

impl LogLimit {
    pub fn offer(&self, now: Nanos) -> LogLine {
        let renew = |expiry: Nanos| (expiry <= now).then_some(now + SECOND);
        let mut expiries = self.expiries.iter();
        if expiries.any(|expiry| expiry.fetch_update(Relaxed, Relaxed, renew).is_ok()) {
            return LogLine::Write;
        }
        let first = self.left_out.fetch_add(1, Relaxed) == 0;
        LogLine::LeaveOut { first }
    }

    pub fn take_left_out(&self) -> u64 {
        match self.left_out.load(Relaxed) {
            0 => 0,
            _ => self.left_out.swap(0, Relaxed),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::MILLISECOND;

    #[test]
    fn no_second_has_more_than_ten_lines_and_the_rest_are_counted() {
        let limit = LogLimit::zeroed();
        let offers = (1..=3000).map(|tick| tick * MILLISECOND);
        let written: Vec<_> = offers.filter(|&at| limit.offer(at) == LogLine::Write).collect();
        assert_eq!(written.len(), 30);
        assert!(written.windows(11).all(|run| run[10] - run[0] >= SECOND));
        assert_eq!(limit.take_left_out(), 2970);
        assert_eq!(limit.take_left_out(), 0);
    }
}
