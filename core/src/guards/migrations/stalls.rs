//! Finds the queries that wait for DDL, and the session that has to end for them to go on.

use crate::base::ids::ProcessId;
use crate::measure::lock_waits::{
    AwaitedLock, LockKind, LockSession, LockWaiter, MODES_OF_QUERIES, Waits,
};
use std::collections::BTreeMap;

#[derive(Clone, Debug)]
pub struct Stall {
    /// The session whose DDL holds the lock or is queued for it. On a standby, the startup process.
    pub ddl: LockSession,
    /// The session to stop: `ddl`, or on a standby one whose lock replay waits for.
    pub culprit: LockSession,
    pub queries: Vec<LockSession>,
    /// False for DDL that is only queued, if all its queries wait for a holder as well.
    pub would_stopping_help: bool,
}

impl Stall {
    pub fn is_of_replay(&self) -> bool {
        self.ddl.process != self.culprit.process
    }
}

/// `counts` may rule out a waiter that wants a table in the mode of a query.
pub fn find(
    waits: &Waits,
    is_standby: bool,
    counts: impl Fn(&AwaitedLock, &LockSession) -> bool,
) -> Vec<Stall> {
    let mut by_ddl = BTreeMap::<ProcessId, Stall>::new();
    for lock in waits.0.iter().filter(|lock| lock.kind == LockKind::Table) {
        let mut queued_ddl: Vec<&LockWaiter> = Vec::new();
        for waiter in &lock.queue {
            if waiter.mode & MODES_OF_QUERIES == 0 {
                queued_ddl.push(waiter);
            } else if waiter.session.is_client && counts(lock, &waiter.session) {
                let holders: Vec<_> = lock.holders_blocking(waiter).map(|it| it.session).collect();
                let ahead = queued_ddl.iter().filter(|it| it.mode & waiter.conflicts != 0);
                let ahead = ahead.map(|it| (it.session, holders.is_empty()));
                for (ddl, helps) in holders.iter().map(|&it| (it, true)).chain(ahead) {
                    let new =
                        Stall { ddl, culprit: ddl, queries: vec![], would_stopping_help: false };
                    let stall = by_ddl.entry(ddl.process).or_insert(new);
                    stall.would_stopping_help |= helps;
                    if stall.queries.last() != Some(&waiter.session) {
                        stall.queries.push(waiter.session);
                    }
                }
            }
        }
    }
    let stalls = by_ddl.into_values().flat_map(|stall| match is_standby {
        true => in_the_way_of_replay(waits, &stall),
        false => vec![stall],
    });
    stalls.filter(|it| it.culprit.is_client && !it.queries.is_empty()).collect()
}

fn in_the_way_of_replay(waits: &Waits, stall: &Stall) -> Vec<Stall> {
    let blockers = waits.position_of(stall.ddl.process, |_| 0).blockers;
    let stall_by = |culprit: LockSession| {
        let queries = stall.queries.iter().filter(|it| it.process != culprit.process).copied();
        Stall { ddl: stall.ddl, culprit, queries: queries.collect(), would_stopping_help: true }
    };
    blockers.into_iter().map(stall_by).collect()
}
