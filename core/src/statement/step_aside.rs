//! Which limits make this connection's DDL step aside, and how that is made known.

use super::{Backend, Connection, Next, Severity};
use crate::config::Mode;
use crate::guards::{Action, Deed, Guard};
use crate::shared::ProcessId;
use crate::step_aside::{Breach, GUARD_LIMIT, Limit};
use crate::time::{as_millis, describe};
use std::sync::atomic::Ordering::Relaxed;

impl<B: Backend> Connection<B> {
    fn blocking_limits(&self) -> impl Iterator<Item = Limit> {
        let mode = self.guard_mode(Guard::Locks);
        let guard = Limit { bucket: None, max_blocking: GUARD_LIMIT, mode };
        let budgets = self.server.me.transaction.buckets().filter_map(|bucket| {
            let (budget, max_blocking) = bucket.limit(&self.server.policy)?;
            Some(Limit { bucket: Some(bucket), max_blocking, mode: budget.spec.mode })
        });
        budgets.chain((mode != Mode::Off).then_some(guard))
    }

    pub fn may_step_aside(&self) -> bool {
        self.running_portal().is_some() && self.blocking_limits().next().is_some()
    }

    /// A budget does not protect its own sessions.
    pub fn limits_that_protect(&self, waiters: &[ProcessId]) -> Vec<Limit> {
        let protects = |limit: &Limit, &waiter: &ProcessId| {
            let theirs = self.server.shared.processes.get(waiter as usize);
            !limit.bucket.zip(theirs).is_some_and(|(bucket, it)| it.transaction.is_in(bucket))
        };
        self.blocking_limits()
            .filter(|limit| waiters.iter().any(|it| protects(limit, it)))
            .collect()
    }

    /// While it is set, the statement is not stopped for the locks that it would give back.
    pub fn expect_to_step_aside(&self, will: bool) {
        self.server.me.transaction.will_step_aside.store(will, Relaxed);
    }

    /// `wanted` is the lock in words, and `waiter` the pid of one that it kept waiting.
    pub fn tell_of_stepping_aside(&mut self, breach: Breach, wanted: &str, waiter: i32) -> Next {
        let Breach { limit: Limit { bucket, max_blocking, mode }, blocked_for } = breach;
        let detail = format!(
            "While it waited for {wanted}, it kept others, such as process {waiter}, waiting for {}.",
            describe(blocked_for)
        );
        let (severity, hint) = match mode {
            Mode::Enforce => {
                (Severity::Log, "It steps aside, and tries again about once a second.")
            }
            _ => (Severity::Warning, "It does not step aside, since the mode is warn."),
        };
        let hint = hint.to_owned();
        let Some(bucket) = bucket else {
            let (value, threshold) = (as_millis(blocked_for), as_millis(max_blocking));
            let (guard, deed) = (Guard::Locks, Deed::StepAside);
            return self.tell_guard(Action { guard, mode, deed, value, threshold, detail, hint });
        };
        let mut next = self.tell_of_blocking(bucket, waiter, blocked_for, severity);
        if let Next::Tell(notice) = &mut next {
            (notice.message.detail, notice.message.hint) = (detail, hint);
        }
        next
    }
}
