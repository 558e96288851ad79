//! Budgets: their buckets and queues, admission, and a file for each limit.

pub mod bucket;
pub mod bucket_table;
pub mod gate;
pub mod last_use;
pub mod limits;
pub mod queue;
mod release;

use crate::base::host::Host;
use crate::base::ids::ProcessId;
use crate::base::memory::SharedMemory;
use crate::budgets::gate::Gate;
use crate::decisions::counters::Counters;
use crate::measure::health::board::HealthBoard;
use crate::measure::model::Model;
use crate::measure::process::Process;
use crate::policy::{BUDGET_SLOTS, Policy};
use bucket_table::BucketTable;
use queue::Queue;
use release::Release;

/// The shared state that budgets own, and the parts of other features' that they use.
#[repr(C)]
pub struct Budgets {
    pub buckets: BucketTable,
    pub counters: &'static Counters,
    pub model: Model,
    pub queue: Queue,
    pub health: &'static HealthBoard,
    pub last_use: &'static last_use::LastUse,
    /// By a budget's slot.
    releases: &'static [Release],
    processes: &'static [Process],
    host: &'static dyn Host,
}

impl Budgets {
    pub fn new(
        memory: &mut impl SharedMemory,
        buckets: BucketTable,
        model: Model,
        counters: &'static Counters,
        processes: &'static [Process],
        host: &'static dyn Host,
    ) -> Self {
        let queue = Queue::new(memory, buckets.clone(), host);
        let (health, releases) = (memory.one(), memory.slice(BUDGET_SLOTS));
        Self {
            buckets,
            counters,
            model,
            queue,
            health,
            last_use: memory.one(),
            releases,
            processes,
            host,
        }
    }

    #[inline(always)]
    pub fn gate<'a>(&'a self, policy: &'a Policy, process: ProcessId) -> Gate<'a> {
        Gate { shared: self, policy, process }
    }
}
