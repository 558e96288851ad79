//! What each backend makes known to the others. A guard keeps its own table of processes.

use super::activity::Activity;
use super::resources::SharedUse;
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

#[derive(Zeroable)]
#[repr(C, align(64))]
pub struct Process {
    /// When the open statement or its planning began; zero if there is none. This also names the
    /// statement, so that nothing meant for one is done to a later one.
    pub since: AtomicI64,
    /// This extension is making the process wait.
    pub is_waiting: AtomicBool,
    /// The statement was let in over a limit.
    pub is_over_limit: AtomicBool,
    /// Another process may be waiting for this one, which therefore does not pause.
    pub is_needed: AtomicBool,
    pub workers_must_pause: AtomicBool,
    /// The statement's parallel workers may pause even while it does not.
    pub workers_may_pause: AtomicBool,
    is_asked: AtomicBool,
    /// When the last statement ended that was too short for a checkpoint.
    pub short_statement_at: AtomicI64,
    /// When the watch must prod the process, unless it has had a checkpoint by then.
    pub checkpoint_due: AtomicI64,
    /// The policy that the statement's last checkpoint went by.
    pub policy_version: AtomicU64,
    /// All that its workers have ever used, and the part that Postgres adds to its own counters too.
    pub workers: SharedUse,
    pub handed_over: SharedUse,
    pub quiet: super::quiet::Quiet,
    pub activity: Activity,
    pub rule_counts: super::rule_counts::OwnCounts,
}

impl Process {
    /// `None` unless the process has an open statement that has had a checkpoint, or is in a queue.
    pub fn open_activity(&self) -> Option<&Activity> {
        let since = self.since.load(Relaxed);
        (since != 0 && self.activity.statement.load(Acquire) == since).then_some(&self.activity)
    }

    /// Has the process call its guards' `when_asked` at its next checkpoint. A prod must follow.
    pub fn ask(&self) {
        self.is_asked.store(true, Release);
    }

    #[inline]
    pub fn take_question(&self) -> bool {
        self.is_asked.load(Relaxed) && self.is_asked.swap(false, Acquire)
    }
}
