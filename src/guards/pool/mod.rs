//! The `pool` guard's side in Postgres, and the `pools` view.

use super::InPostgres;
use crate::call::{Call, Reader, export, row};
use crate::pg::report::Fallible;
use crate::pg::{cancel, clock, compat, locks, process};
use crate::shmem::Allocator;
use pgrx::pg_sys::{self, Datum};
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::guards::pool::{
    ConnectionState, MOST_POOLS, PoolGuard, PoolHost, census,
};
use traffic_control_core::policy::GuardName;
use traffic_control_core::policy::config::Mode;

/// The first wait event of its class, in every version.
const CLIENT_READ: u32 = pg_sys::PG_WAIT_CLIENT;

pub type Guard = PoolGuard<Connections>;

impl InPostgres for Guard {
    fn new(memory: &mut Allocator) -> Self {
        PoolGuard::new(memory, Connections)
    }

    fn unavailable() -> Option<String> {
        let left_out = super::fresh()?.pool.tables.left_out.load(Relaxed);
        (left_out > 0).then(|| {
            format!(
                "the table of {MOST_POOLS} pools is full, so nothing is shed in {left_out} more"
            )
        })
    }
}

#[derive(Clone)]
pub struct Connections;

impl PoolHost for Connections {
    fn state_of(&self, other: ProcessId) -> ConnectionState {
        // SAFETY: it is an entry of the process array.
        let transaction = unsafe { compat::local_transaction_of(process::entry(other)) };
        match (transaction, process::wait_event_of(other)) {
            (0, CLIENT_READ) => ConnectionState::Idle,
            (_, CLIENT_READ) => ConnectionState::IdleInTransaction,
            _ => ConnectionState::Busy,
        }
    }

    fn must_finish(&self) -> bool {
        cancel::is_committing() || locks::holds_a_wanted_lock()
    }
}

export! { traffic_control_pools => pools, }

fn pools(call: &Call) -> Fallible<Datum> {
    crate::call::ask_for_reports(call.segment)?;
    let summarize =
        |tables| census::summarize(&tables, &call.segment.shared, &Connections, clock::now());
    let pools = super::fresh().map(|guards| summarize(guards.pool.tables)).unwrap_or_default();
    let (reader, is_enforced) =
        (Reader::new(), call.policy().settings.protect.mode(GuardName::Pool) == Mode::Enforce);
    call.return_rows(pools.iter().map(|pool| {
        row! {
            username: pool.username,
            database: pool.database,
            application_name: pool.application_name,
            connections: pool.connections,
            idle: pool.idle,
            idle_in_transaction: pool.idle_in_transaction,
            slow: pool.slow,
            shedding: pool.is_shedding && is_enforced,
            shed: pool.shed,
            rule: pool.culprit.as_ref().map(|it| it.rule.as_str()).filter(|it| !it.is_empty()),
            query: pool.culprit.as_ref().and_then(|it| reader.see(&it.query)),
        }
    }))
}
