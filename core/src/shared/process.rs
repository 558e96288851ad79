//! What each backend makes known to the others.

use crate::blockers::Transaction;
use bytemuck::Zeroable;
use std::sync::atomic::{AtomicBool, AtomicI64};

#[derive(Zeroable)]
#[repr(align(64))]
pub struct Process {
    /// This extension is making it wait.
    pub held_back: AtomicBool,
    /// Its statement was let in over a limit.
    pub is_over_limit: AtomicBool,
    /// What its finished parallel workers used, until it takes that for its statement.
    pub worker_cpu: AtomicI64,
    /// The last reading of its CPU clock, up to which its use is settled. Zero while ungoverned.
    pub cpu_settled: AtomicI64,
    pub transaction: Transaction,
    pub rule_counts: super::rule_counts::OwnCounts,
}
