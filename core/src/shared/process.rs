//! What each backend makes known to the others.

use super::activity::Activity;
use crate::blockers::Transaction;
use crate::resources::SharedUse;
use crate::turns::{Class, Ticket};
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

#[derive(Zeroable)]
#[repr(C, align(64))]
pub struct Process {
    /// When its open statement began, or the planning of that; zero if it has none. It also names the
    /// statement, so that nothing meant for one is done to a later one.
    pub since: AtomicI64,
    /// This extension is making it wait.
    pub held_back: AtomicBool,
    /// Its statement was let in over a limit.
    pub is_over_limit: AtomicBool,
    /// When the last of its statements ended that was too short for a checkpoint.
    pub short_statement_at: AtomicI64,
    pub transaction: Transaction,
    /// When the watch must prod it, unless it has had a checkpoint by then or the policy is another.
    pub checkpoint_due: AtomicI64,
    pub policy_version: AtomicU64,
    /// Another process may be waiting for it, and so it does not pause.
    pub is_needed: AtomicBool,
    /// Its parallel workers must pause.
    pub holds_workers: AtomicBool,
    /// Where they queue for turns: the workload, and in the lowest bits the rest of the ticket.
    ticket: AtomicU64,
    /// All that its workers have ever used, and the part that Postgres adds to its own counters too.
    pub workers: SharedUse,
    pub handed_over: SharedUse,
    pub quiet: super::quiet::Quiet,
    pub holding: super::holding::ProcessUse,
    pub activity: Activity,
    pub rule_counts: super::rule_counts::OwnCounts,
}

impl Process {
    /// `None` unless it has an open statement that has had a checkpoint, or is in a queue.
    pub fn open_activity(&self) -> Option<&Activity> {
        let since = self.since.load(Relaxed);
        (since != 0 && self.activity.statement.load(Acquire) == since).then_some(&self.activity)
    }

    pub fn ticket(&self) -> Option<Ticket> {
        let packed = self.ticket.load(Relaxed);
        let class = [None, Some(Class::Low), Some(Class::Normal), Some(Class::Unqueued)];
        let class = class[packed as usize % 4]?;
        Some(Ticket { class, workload: packed >> 3, is_young: packed & 4 != 0 })
    }

    /// Returns whether it had one before.
    pub fn share_ticket(&self, ticket: Option<Ticket>) -> bool {
        let pack =
            |it: Ticket| it.workload << 3 | u64::from(it.is_young) << 2 | (it.class as u64 + 1);
        self.ticket.swap(ticket.map_or(0, pack), Relaxed) != 0
    }
}
