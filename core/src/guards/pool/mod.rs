//! The `pool` guard: keeps one kind of slow request from taking all of an application's connections.
//!
//! A backend only counts how long its statements took. The watch groups the connections into pools
//! ([`census`]), decides for each whether to shed ([`controller`]) and chooses the statements
//! ([`choice`]). Each chosen backend then checks for itself that its statement may be shed.

pub mod census;
mod choice;
mod controller;
mod tables;
mod watch;
mod words;

pub use tables::{MOST_POOLS, PoolTables};

use super::{Client, Finished, Guard, Needs, Question, Tick};
use crate::base::ids::ProcessId;
use crate::base::memory::SharedMemory;
use crate::base::time::Nanos;
use crate::policy::config::{Mode, Priority};
use crate::policy::rules::Facts;
use crate::policy::{GuardName, Policy};
use std::sync::atomic::Ordering::Relaxed;
use tables::Member;
use watch::PoolWatch;

/// The commands that leave nothing behind when they fail, as `53000` promises.
const ROLLED_BACK_WHOLE: [&str; 5] = ["SELECT", "INSERT", "UPDATE", "DELETE", "MERGE"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ConnectionState {
    Idle,
    IdleInTransaction,
    Busy,
}

pub trait PoolHost: Clone {
    fn state_of(&self, process: ProcessId) -> ConnectionState;
    /// Whether this process is committing, or holds a lock that others want. A place in a lock's queue
    /// and a waiter's tuple lock do not count.
    fn must_finish(&self) -> bool;
}

#[derive(Clone)]
pub struct PoolGuard<H> {
    /// This connection's row in `tables.members`, once it has logged in.
    member: Option<&'static Member>,
    /// How many statements the transaction has finished, and the longest of them.
    transaction: (u32, Nanos),
    pub tables: PoolTables,
    pub host: H,
    watch: PoolWatch,
}

impl<H: PoolHost> PoolGuard<H> {
    pub fn new(memory: &mut impl SharedMemory, host: H) -> Self {
        Self {
            member: None,
            transaction: (0, 0),
            tables: PoolTables::new(memory),
            host,
            watch: PoolWatch::default(),
        }
    }

    fn may_shed(&self, client: &Client) -> bool {
        ROLLED_BACK_WHOLE.contains(&client.facts.command)
            && client.may_stop
            && !client.is_cursor
            && !matches!(client.claims.priority, Some((Priority::High, _)))
            && !self.host.must_finish()
    }

    #[cold]
    #[inline(never)]
    fn note_while_shedding(&self, member: &Member, finished: &Finished) {
        if let Some(pool) =
            self.tables.shedding_pool_of(member).filter(|it| finished.total < it.slow_after())
        {
            self.tables.note_quick(pool, finished.subject.key.query_id);
        }
    }
}

impl<H: PoolHost> Guard for PoolGuard<H> {
    fn needs(&self, policy: &Policy) -> Needs {
        Needs {
            every_finish: policy.settings.protect.mode(GuardName::Pool) != Mode::Off,
            ..Needs::default()
        }
    }

    fn at_session_change(&mut self, process: ProcessId, facts: &Facts) {
        self.member.insert(&self.tables.members[process as usize]).describe(facts);
    }

    /// Sheds at once a query that has been slow every time of late.
    fn at_admission(&mut self, client: &mut Client) {
        if client.mode(GuardName::Pool) == Mode::Enforce
            && let Some(pool) = self.member.and_then(|it| self.tables.shedding_pool_of(it))
            && self.tables.is_always_slow(pool, client.subject.key.query_id, &client.facts.tags)
            && self.may_shed(client)
            && !pool.take_place()
            && pool.take_credit()
        {
            pool.shed.fetch_add(1, Relaxed);
            client.decide(words::shed(pool, client, Mode::Enforce, None));
        }
    }

    #[inline(always)]
    fn at_finish(&mut self, finished: &Finished) {
        let (statements, longest) = self.transaction;
        self.transaction = if finished.has_failed {
            (0, 0)
        } else {
            (statements + 1, longest.max(finished.total))
        };
        if let Some(member) = self.member {
            member.finished_at.store(finished.now, Relaxed);
            if finished.shared.header.has_alert() && !finished.has_failed {
                self.note_while_shedding(member, finished);
            }
        }
    }

    #[inline(always)]
    fn at_transaction_end(&mut self, _: ProcessId) {
        if let (statements @ 1.., longest) = self.transaction {
            self.transaction = (0, 0);
            self.member.inspect(|it| it.count(statements, longest));
        }
    }

    fn when_asked(&mut self, client: &mut Client, _: &Question) {
        let (since, mode) = (client.me.since.load(Relaxed), client.mode(GuardName::Pool));
        let Some(member) =
            self.member.filter(|it| since != 0 && it.chosen.swap(0, Relaxed) == since)
        else {
            return;
        };
        let Some(pool) = self.tables.shedding_pool_of(member).filter(|_| !client.is_stopped) else {
            return;
        };
        if mode == Mode::Off || !self.may_shed(client) {
            return member.spared.store(since, Relaxed);
        }
        pool.shed.fetch_add((mode == Mode::Enforce).into(), Relaxed);
        client.decide(words::shed(pool, client, mode, Some(client.now - since)));
    }

    fn at_exit(&mut self, _: ProcessId) {
        self.member.take().inspect(|it| it.leave());
    }

    fn on_tick(&mut self, tick: &mut Tick) {
        self.watch.on_tick(tick, &self.tables, &self.host);
    }
}
