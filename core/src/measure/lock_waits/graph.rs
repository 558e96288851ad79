//! Who waits for whom, and what one waiting statement does to the others.

use super::Modes;
use super::{AwaitedLock, LockHolder, LockKind, LockSession, LockWaiter, Waits};
use crate::base::ids::ProcessId;
use ahash::{HashMap, HashSet};

/// A cycle of waits that runs through a statement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Deadlock {
    /// It ends if the statement gives back the locks that it has just taken.
    Avoidable,
    /// It runs through a lock from earlier in the transaction.
    Unavoidable,
}

/// The position of a statement that waits for a table lock.
#[derive(Debug, Default)]
pub struct QueuePosition {
    /// The holders of the lock that it waits for.
    pub blockers: Vec<LockSession>,
    /// The waiters that could go on if it stepped aside.
    pub held_up: Vec<LockWaiter>,
    /// The waiters for locks from earlier in its transaction.
    pub behind_earlier_locks: Vec<LockWaiter>,
    pub deadlock: Option<Deadlock>,
}

impl AwaitedLock {
    pub fn holders_blocking<'a>(
        &'a self,
        waiter: &'a LockWaiter,
    ) -> impl Iterator<Item = &'a LockHolder> {
        self.holders.iter().filter(|holder| {
            holder.modes & waiter.conflicts != 0 && holder.session.process != waiter.session.process
        })
    }

    /// The holders whose mode conflicts with that of any waiter.
    pub fn holders_in_the_way(&self) -> impl Iterator<Item = &LockHolder> {
        let conflicts = self.queue.iter().fold(0, |all, waiter| all | waiter.conflicts);
        self.holders.iter().filter(move |holder| holder.modes & conflicts != 0)
    }
}

impl Waits {
    /// The processes that `blocked` waits for, directly or through others. Like `pg_blocking_pids`,
    /// it includes those that are only ahead in a queue.
    pub fn blockers_of(&self, blocked: ProcessId) -> HashSet<ProcessId> {
        self.search(blocked, true)
    }

    fn search(&self, from: ProcessId, follows_queues: bool) -> HashSet<ProcessId> {
        let mut places = HashMap::<ProcessId, Vec<(&AwaitedLock, usize)>>::default();
        for lock in &self.0 {
            for (place, waiter) in lock.queue.iter().enumerate() {
                places.entry(waiter.session.process).or_default().push((lock, place));
            }
        }
        let (mut found, mut pending) = (HashSet::default(), vec![from]);
        while let Some(process) = pending.pop() {
            for (lock, place) in places.remove(&process).unwrap_or_default() {
                let waiter = &lock.queue[place];
                let ahead = &lock.queue[..if follows_queues { place } else { 0 }];
                let ahead = ahead.iter().filter(|it| it.mode & waiter.conflicts != 0);
                let holders = lock.holders_blocking(waiter).map(|it| it.session.process);
                let blockers = holders.chain(ahead.map(|it| it.session.process));
                pending.extend(blockers.filter(|&blocker| found.insert(blocker)));
            }
        }
        found
    }

    /// `just_taken` gives the modes in which the statement of `me` has newly locked a table.
    pub fn position_of(&self, me: ProcessId, just_taken: impl Fn(u32) -> Modes) -> QueuePosition {
        // Postgres resolves a cycle that depends on the order of a queue by reordering it.
        let awaited_by_me = self.search(me, false);
        let mut position = QueuePosition::default();
        for lock in &self.0 {
            let mine = lock.holders.iter().filter(|it| it.session.process == me);
            let held = mine.fold(0, |all, it| all | it.modes);
            let new = if lock.kind == LockKind::Table { just_taken(lock.table) } else { 0 };
            let mut given_up = new;
            for waiter in &lock.queue {
                let mut others = lock.holders_blocking(waiter).map(|it| it.session);
                let closes_a_cycle = awaited_by_me.contains(&waiter.session.process);
                if waiter.session.process == me {
                    given_up |= waiter.mode;
                    position.blockers.extend(others);
                } else if waiter.conflicts & held & !new != 0 {
                    position.behind_earlier_locks.push(*waiter);
                    let found = closes_a_cycle.then_some(Deadlock::Unavoidable);
                    position.deadlock = position.deadlock.max(found);
                } else if waiter.conflicts & given_up != 0 {
                    let found = closes_a_cycle && waiter.conflicts & new != 0;
                    position.deadlock = position.deadlock.max(found.then_some(Deadlock::Avoidable));
                    position.held_up.extend(others.all(|it| it.process == me).then_some(*waiter));
                }
            }
        }
        position
    }
}
