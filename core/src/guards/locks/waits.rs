//! Who is to blame for the locks that are waited for.

use super::{Membership, Transaction};
use crate::base::ids::ProcessId;
use crate::measure::lock_waits::{
    AwaitedLock, LockHolder, LockKind, LockSession, LockWaiter, MODES_OF_QUERIES, Modes, Waits,
};
use ahash::{HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, Debug)]
pub struct Blocker {
    pub holder: LockHolder,
    /// `None` for the guard.
    pub bucket: Option<Membership>,
    /// The pid of one that it keeps waiting.
    pub waiter: i32,
}

/// Reads the answers of waiting sessions. They have to be asked, because most start to wait before
/// their statement is classified.
#[derive(Clone, Copy)]
pub struct Witnesses<'a> {
    pub transactions: &'a [Transaction],
    pub policy_version: u64,
    /// Whether a waiter that has not answered yet counts as harmed.
    pub presume: bool,
}

impl<'a> Witnesses<'a> {
    pub fn transaction_of(&self, session: &LockSession) -> Option<&'a Transaction> {
        self.transactions.get(session.process as usize).filter(|_| session.is_client)
    }

    pub fn has_answered(&self, session: &LockSession) -> bool {
        let stamp = session.stamp(self.policy_version);
        self.transaction_of(session).is_some_and(|it| it.has_answered(stamp))
    }

    /// DDL that steps aside counts as a blocker only once it has all its locks.
    fn steps_aside(&self, session: &LockSession) -> bool {
        self.transaction_of(session).is_some_and(|it| it.will_step_aside.load(Relaxed))
    }

    fn is_outside(&self, session: &LockSession, bucket: Membership) -> bool {
        (self.presume || self.has_answered(session))
            && self.transaction_of(session).is_some_and(|it| !it.is_in(bucket))
    }

    fn runs_a_query(&self, session: &LockSession, except: &[u64]) -> bool {
        let Some(transaction) = self.transaction_of(session) else {
            return false;
        };
        if !self.has_answered(session) {
            return self.presume;
        }
        transaction.runs_a_query() && !except.contains(&transaction.locking_statement())
    }
}

impl LockHolder {
    fn can_be_ended(&self) -> bool {
        self.session.is_client && self.session.transaction != 0
    }
}

impl Waits {
    pub fn waiters(&self) -> impl Iterator<Item = &LockSession> {
        self.0.iter().flat_map(|lock| &lock.queue).map(|waiter| &waiter.session)
    }

    pub fn holders(&self) -> impl Iterator<Item = &LockSession> {
        let holders = self.0.iter().flat_map(|lock| &lock.holders);
        holders.filter(|it| it.can_be_ended()).map(|holder| &holder.session)
    }

    /// The sessions whose place in a table's queue keeps a query waiting, and that do not step aside.
    pub fn queued_ahead_of_queries(&self, witnesses: Witnesses) -> Vec<LockSession> {
        let mut found = Vec::new();
        for lock in self.0.iter().filter(|lock| lock.kind == LockKind::Table) {
            let mut conflicts_behind = 0;
            for waiter in lock.queue.iter().rev() {
                if waiter.mode & MODES_OF_QUERIES != 0 {
                    conflicts_behind |= waiter.conflicts;
                } else if waiter.mode & conflicts_behind != 0 {
                    found.push(waiter.session);
                }
            }
        }
        found.retain(|session| !witnesses.steps_aside(session));
        found
    }

    /// The holders that keep a query or DML waiting for a table or a row, through other waiters too.
    /// Queries do not count if the fingerprint of their locking statement is in `except`.
    pub fn blockers_of_queries(&self, witnesses: Witnesses, except: &[u64]) -> Vec<Blocker> {
        // Maps each waiting query, and each process that it waits for, to that query's pid.
        let mut in_the_way = HashMap::<ProcessId, i32>::default();
        for lock in &self.0 {
            let queries = lock.queue.iter().filter(|waiter| match lock.kind {
                LockKind::Table => waiter.mode & MODES_OF_QUERIES != 0,
                LockKind::Tuple | LockKind::Transaction => true,
                LockKind::Advisory | LockKind::Other | LockKind::Brief => false,
            });
            let queries =
                queries.map(|it| it.session).filter(|it| witnesses.runs_a_query(it, except));
            in_the_way.extend(queries.map(|it| (it.process, it.pid)));
        }
        let mut blockers = HashMap::default();
        loop {
            let known = in_the_way.len();
            for lock in &self.0 {
                lock.pass_on_blame(&mut in_the_way, |holder, waiter| {
                    let blocker = Blocker { holder: *holder, bucket: None, waiter };
                    blockers.entry(holder.session.process).or_insert(blocker);
                });
            }
            if in_the_way.len() == known {
                return blockers.into_values().filter(|it| it.holder.can_be_ended()).collect();
            }
        }
    }

    /// The holders of a lock for which a session outside one of their buckets waits.
    pub fn blockers_in_budgets(&self, witnesses: Witnesses) -> Vec<Blocker> {
        let mut next_in_line = HashMap::<ProcessId, Vec<&LockWaiter>>::default();
        for lock in self.0.iter().filter(|lock| lock.kind == LockKind::Tuple) {
            for holder in &lock.holders {
                next_in_line.entry(holder.session.process).or_default().extend(&lock.queue);
            }
        }
        let (mut blockers, mut found) = (Vec::new(), HashSet::default());
        for lock in
            self.0.iter().filter(|lock| !matches!(lock.kind, LockKind::Tuple | LockKind::Brief))
        {
            let mut outsiders = HashMap::default();
            let find_outsider = |modes: Modes, bucket| {
                let direct = lock.queue.iter().filter(|waiter| waiter.conflicts & modes != 0);
                let mut all = direct.flat_map(|first| {
                    let others = next_in_line.get(&first.session.process).into_iter().flatten();
                    std::iter::once(first.session).chain(others.map(|it| it.session))
                });
                all.find(|it| witnesses.is_outside(it, bucket))
            };
            let counts =
                |it: &&LockHolder| it.can_be_ended() && !witnesses.steps_aside(&it.session);
            for &holder in lock.holders.iter().filter(counts) {
                let (LockHolder { session, modes, .. }, me) = (holder, holder.session.process);
                for bucket in
                    witnesses.transaction_of(&session).into_iter().flat_map(Transaction::buckets)
                {
                    let outsider = outsiders
                        .entry((modes, bucket))
                        .or_insert_with(|| find_outsider(modes, bucket));
                    if let Some(waiter) = outsider
                        && found.insert((me, bucket))
                    {
                        blockers.push(Blocker { holder, bucket: Some(bucket), waiter: waiter.pid });
                    }
                }
            }
        }
        blockers
    }
}

impl AwaitedLock {
    /// Blames the holders, and the waiters further ahead, whose modes conflict with a blamed waiter's.
    fn pass_on_blame(
        &self,
        in_the_way: &mut HashMap<ProcessId, i32>,
        mut blame: impl FnMut(&LockHolder, i32),
    ) {
        // For each mode that is wanted further back: what it conflicts with, and the query's pid.
        let mut behind: Vec<(Modes, i32)> = Vec::new();
        let kept_by = |behind: &[(Modes, i32)], modes: Modes| {
            behind.iter().find(|(conflicts, _)| conflicts & modes != 0).map(|it| it.1)
        };
        for waiter in self.queue.iter().rev() {
            let process = waiter.session.process;
            let query = in_the_way.get(&process).copied().or_else(|| kept_by(&behind, waiter.mode));
            if let Some(query) = query {
                in_the_way.insert(process, query);
                if behind.iter().all(|(conflicts, _)| *conflicts != waiter.conflicts) {
                    behind.push((waiter.conflicts, query));
                }
            }
        }
        for holder in &self.holders {
            if let Some(query) = kept_by(&behind, holder.modes) {
                in_the_way.entry(holder.session.process).or_insert(query);
                blame(holder, query);
            }
        }
    }
}
