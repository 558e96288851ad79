//! Which limits make this connection's DDL step aside, and how that is made known.

use super::{Backend, Connection, Next, Severity};
use crate::blockers::{Decision, LockWait, Waiter};
use crate::config::Mode;
use crate::guards::{Action, Deed, Guard};
use crate::step_aside::{Breach, GUARD_LIMIT, Limit};
use crate::time::as_millis;
use std::sync::atomic::Ordering::Relaxed;

impl<B: Backend> Connection<B> {
    pub fn blocking_limits(&self) -> impl Iterator<Item = Limit> {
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
    pub fn limits_that_protect(&self, waiters: &[Waiter]) -> Vec<Limit> {
        let protects = |limit: &Limit, waiter: &Waiter| {
            let theirs = self.server.shared.processes.get(waiter.session.process as usize);
            !limit.bucket.zip(theirs).is_some_and(|(bucket, it)| it.transaction.is_in(bucket))
        };
        self.blocking_limits()
            .filter(|limit| waiters.iter().any(|it| protects(limit, it)))
            .collect()
    }

    /// While it is set, the statement is not stopped for the locks that it would give back.
    pub fn expect_to_step_aside(&self, will: bool) {
        self.server.me.transaction.will_step_aside.store(will, Relaxed);
        if !will {
            self.server.me.transaction.aside.end();
        }
    }

    pub fn show_stepped_aside(&self, limit: Limit, wait: &LockWait) {
        self.update_blocked_by(wait);
        self.server.me.transaction.aside.begin(limit.bucket.is_some());
    }

    pub fn update_blocked_by(&self, wait: &LockWait) {
        self.server.me.transaction.aside.set_blockers(wait.blockers.iter().map(|it| it.pid));
    }

    pub fn tell_of_stepping_aside(&mut self, decision: &Decision, wait: &LockWait) -> Next {
        let Breach { limit: Limit { bucket, max_blocking, mode }, blocked_for } = decision.breach();
        let (detail, hint, waiter) = (decision.detail(wait), decision.hint(wait), wait.held_up);
        let (severity, deed) = match decision {
            Decision::Decline(..) => (Severity::Note, Deed::LeaveInQueue),
            _ if mode == Mode::Enforce => (Severity::Log, Deed::StepAside),
            _ => (Severity::Warning, Deed::StepAside),
        };
        let Some(bucket) = bucket else {
            let (value, threshold) = (as_millis(blocked_for), as_millis(max_blocking));
            let guard = Guard::Locks;
            return self.tell_guard(Action { guard, mode, deed, value, threshold, detail, hint });
        };
        let mut next = self.tell_of_blocking(bucket, waiter, blocked_for, severity);
        if let Next::Tell(notice) = &mut next {
            (notice.message.detail, notice.message.hint) = (detail, hint);
        }
        next
    }
}
