//! Puts together the state that all processes share. Each guard takes its own besides.

use crate::base::host::Host;
use crate::base::ids::BudgetId;
use crate::base::memory::{Locked, SharedMemory};
use crate::budgets::Budgets;
use crate::budgets::bucket_table::BucketTable;
use crate::decisions::Decisions;
use crate::measure::model::Model;
use crate::measure::process::Process;
use crate::measure::rule_counts::RuleCounts;
use crate::measure::usage::Usage;
use crate::measure::watch_board::WatchBoard;
use crate::policy::{GuardName, LiveBudget, Policy};
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

/// Written seldom, and read by every statement.
#[derive(Zeroable)]
#[repr(align(64))]
pub struct Header {
    /// Changes whenever there is a newer policy.
    pub policy_version: AtomicU64,
    /// A bit for each guard that wants to see every statement before it runs.
    alerts: AtomicU32,
}

impl Header {
    /// While a guard's alert is on, every statement pays for `Guard::at_admission`.
    pub fn set_alert(&self, guard: GuardName, is_on: bool) {
        let bit = 1 << guard as u32;
        if (self.alerts.load(Relaxed) & bit != 0) != is_on {
            self.alerts.fetch_xor(bit, Relaxed);
        }
    }

    #[inline(always)]
    pub fn has_alert(&self) -> bool {
        self.alerts.load(Relaxed) != 0
    }
}

#[repr(C)]
pub struct Shared {
    pub header: &'static Header,
    pub budgets: Budgets,
    pub processes: &'static [Process],
    pub rule_counts: RuleCounts,
    pub decisions: Decisions,
    pub usage: Locked<Usage>,
    pub watch: &'static WatchBoard,
    /// How often our own code has panicked.
    pub faults: &'static AtomicU64,
    pub host: &'static dyn Host,
}

impl Shared {
    /// `seed` keeps clients from choosing keys that collide in a table.
    pub fn new(
        memory: &mut impl SharedMemory,
        host: &'static dyn Host,
        (buckets, patterns): (usize, usize),
        seed: u64,
    ) -> Self {
        let (processes, decisions) = (memory.for_each_process(), Decisions::new(memory, host));
        let (buckets, model) =
            (BucketTable::new(memory, buckets, seed), Model::new(memory, patterns, seed));
        Self {
            header: memory.one(),
            budgets: Budgets::new(memory, buckets, model, decisions.counters, processes, host),
            processes,
            rule_counts: RuleCounts::new(memory, processes),
            decisions,
            usage: memory.locked(0),
            watch: memory.one(),
            faults: memory.one(),
            host,
        }
    }

    /// Clears the debts and counters of one budget, or else of all budgets and guards, and the model.
    pub fn reset(&self, policy: &Policy, only: Option<BudgetId>) {
        let Budgets { buckets, counters, model, .. } = &self.budgets;
        let is_meant = |budget: &LiveBudget| only.is_none_or(|id| id == budget.id);
        buckets.list(policy).filter(|it| is_meant(it.budget)).for_each(|it| it.bucket.forgive());
        policy.budgets.iter().filter(|it| is_meant(it)).for_each(|it| counters.clear(it.id));
        if only.is_none() {
            model.clear();
            counters.clear_guards();
            for total in [buckets.evicted, buckets.unavailable, self.faults] {
                total.store(0, Relaxed);
            }
        }
    }
}
