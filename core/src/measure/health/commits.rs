//! `commit_delay`: the mean of recent commits, or the oldest unfinished one if that is more.

use super::Lsn;
use crate::base::time::{Nanos, SECOND};
use bytemuck::Zeroable;
use std::collections::{HashMap, VecDeque};
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

/// How long a finished commit counts as recent.
const RECENT: Nanos = SECOND;

/// The commits of one process since the last sample.
#[derive(Zeroable)]
#[repr(align(64))]
pub struct CommitTimer {
    /// Zero between commits.
    began: AtomicI64,
    total: AtomicI64,
    count: AtomicI64,
}

impl CommitTimer {
    pub fn begin(&self, now: Nanos) {
        self.began.store(now, Relaxed);
    }

    pub fn finish(&self, now: Nanos) {
        let began = self.began.swap(0, Relaxed);
        self.count.fetch_add(1, Relaxed);
        self.total.fetch_add(now - began, Relaxed);
    }

    pub fn abandon(&self) {
        self.began.store(0, Relaxed);
    }
}

struct Batch {
    at: Nanos,
    total: Nanos,
    count: i64,
}

#[derive(Default)]
pub struct CommitDelay {
    batches: VecDeque<Batch>,
    /// When each position was first seen to be waited for.
    awaited: HashMap<Lsn, Nanos>,
}

impl CommitDelay {
    /// `awaited` has the positions for which processes wait on a synchronous standby. They reveal the
    /// commits that no timer covers: COMMIT PREPARED, and those stuck since before sampling began.
    pub fn sample(
        &mut self,
        timers: &[CommitTimer],
        awaited: impl Iterator<Item = Lsn>,
        now: Nanos,
    ) -> Nanos {
        let (mut total, mut count, mut oldest) = (0, 0, now);
        for timer in timers {
            total += timer.total.swap(0, Relaxed);
            count += timer.count.swap(0, Relaxed);
            if let began @ 1.. = timer.began.load(Relaxed) {
                oldest = oldest.min(began);
            }
        }
        self.batches.retain(|batch| now - batch.at < RECENT);
        let at = now;
        self.batches.push_back(Batch { at, total, count });

        let since = |position| self.awaited.get(&position).copied().unwrap_or(now);
        self.awaited = awaited.map(|at| (at, since(at))).collect();
        let oldest = self.awaited.values().copied().fold(oldest, Nanos::min);

        let total: Nanos = self.batches.iter().map(|batch| batch.total).sum();
        let count: i64 = self.batches.iter().map(|batch| batch.count).sum();
        (total / count.max(1)).max(now - oldest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::MILLISECOND as MS;
    use std::iter::empty;

    #[test]
    fn finished_commits_count_for_a_second() {
        let (mut delay, timers) = (CommitDelay::default(), <[CommitTimer; 2]>::zeroed());
        for (timer, took) in timers.iter().zip([10 * MS, 30 * MS]) {
            timer.begin(100 * MS);
            timer.finish(100 * MS + took);
        }
        let read = [250, 1000, 1250].map(|at| delay.sample(&timers, empty(), at * MS));
        assert_eq!(read, [20 * MS, 20 * MS, 0]);
    }

    #[test]
    fn a_stuck_commit_is_not_averaged_away() {
        let (mut delay, timers) = (CommitDelay::default(), <[CommitTimer; 2]>::zeroed());
        timers[0].begin(SECOND);
        timers[1].begin(2 * SECOND);
        timers[1].finish(2 * SECOND + MS);
        assert_eq!(delay.sample(&timers, empty(), 4 * SECOND), 3 * SECOND);
        timers[0].abandon();
        assert_eq!(delay.sample(&timers, empty(), 5 * SECOND), 0);
    }

    #[test]
    fn an_untimed_wait_counts_from_when_it_was_first_seen() {
        let mut delay = CommitDelay::default();
        let read = [(7, 1), (7, 3), (8, 4)]
            .map(|(position, at)| delay.sample(&[], [position].into_iter(), at * SECOND));
        assert_eq!(read, [0, 2 * SECOND, 0]);
    }
}
