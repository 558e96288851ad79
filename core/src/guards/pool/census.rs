//! Groups the server's connections into pools, for the watch and for the `pools` view.

use super::choice::{self, SlowStatement};
use super::controller::LEAST_SLOW;
use super::{ConnectionState, PoolHost, PoolTables};
use crate::base::ids::ProcessId;
use crate::base::time::Nanos;
use crate::decisions::harm::Culprit;
use crate::layout::Shared;
use std::sync::atomic::Ordering::Relaxed;

/// Gives `each` every connection, with its pool's key and whether that pool goes by application name.
pub(super) fn for_each_member(tables: &PoolTables, mut each: impl FnMut(ProcessId, u64, bool)) {
    let members = || (0..).zip(tables.members).filter(|(_, it)| it.login.load(Relaxed) != 0);
    let changing = members().filter(|(_, it)| it.keeps_changing_name());
    let behind_a_pooler: ahash::HashSet<u64> =
        changing.map(|(_, it)| it.login.load(Relaxed)).collect();
    for (process, member) in members() {
        // A pooler's least used connections may have had only one name so far.
        let login = member.login.load(Relaxed);
        let is_named = !(member.may_be_a_poolers() && behind_a_pooler.contains(&login));
        each(process, if is_named { member.named.load(Relaxed) } else { login }, is_named);
    }
}

/// A row of the `pools` view.
#[derive(Default)]
pub struct PoolSummary {
    pub username: String,
    pub database: String,
    /// `None` if its connections keep changing their name.
    pub application_name: Option<String>,
    pub connections: u32,
    pub idle: u32,
    pub idle_in_transaction: u32,
    pub slow: usize,
    pub is_shedding: bool,
    pub shed: u64,
    /// What holds the most connections with slow statements.
    pub culprit: Option<Culprit>,
}

pub fn summarize(
    tables: &PoolTables,
    shared: &Shared,
    host: &impl PoolHost,
    now: Nanos,
) -> Vec<PoolSummary> {
    let mut pools = std::collections::BTreeMap::<u64, (bool, Vec<ProcessId>)>::new();
    for_each_member(tables, |process, key, is_named| {
        pools.entry(key).or_insert((is_named, Vec::new())).1.push(process)
    });
    let summary = |(key, (is_named, processes)): (u64, (bool, Vec<ProcessId>))| {
        let members = processes.iter().map(|&it| &tables.members[it as usize]);
        let row =
            members.filter_map(|it| tables.pool_of(it)).find(|it| it.key.load(Relaxed) == key);
        let slow_after = row.map_or(0, |it| it.slow_after()).max(LEAST_SLOW);
        let slow = Vec::from_iter(
            processes.iter().filter_map(|&it| SlowStatement::of(shared, it, now - slow_after)),
        );
        let count =
            |state| processes.iter().filter(|&&it| host.state_of(it) == state).count() as u32;
        let first = &tables.members[processes[0] as usize];
        PoolSummary {
            username: first.username.load(),
            database: first.database.load(),
            application_name: is_named.then(|| first.application_name.load()),
            connections: processes.len() as u32,
            idle: count(ConnectionState::Idle),
            idle_in_transaction: count(ConnectionState::IdleInTransaction),
            slow: slow.len(),
            is_shedding: row.is_some_and(|it| it.is_shedding()),
            shed: row.map_or(0, |it| it.shed.load(Relaxed)),
            culprit: choice::culprit(&slow, shared).map(|it| it.culprit),
        }
    };
    pools.into_iter().map(summary).collect()
}
