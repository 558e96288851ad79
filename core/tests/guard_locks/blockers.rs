//! Who is blamed for a lock wait, and when.

use crate::server::client::Machine;
use crate::server::{Heap, MS, START, Server, budget};
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::memory::SharedMemory;
use traffic_control_core::base::time::{Nanos, SECOND};
use traffic_control_core::guards::locks::{
    LockingStatements, LocksGuard, Membership, Round, Timekeeper, Transaction, Witnesses,
};
use traffic_control_core::measure::lock_waits::{
    AwaitedLock, Deadlock, LockHolder, LockKind, LockSession, LockSource, LockWaiter, OwnLockState,
    Waits,
};
use traffic_control_core::policy::Protect;
use traffic_control_core::policy::config::Mode;

/// Postgres's table, by mode from `ACCESS SHARE` to `ACCESS EXCLUSIVE`.
const CONFLICTS: [u32; 9] = [0, 0x100, 0x180, 0x1e0, 0x1f0, 0x1d8, 0x1f8, 0x1fc, 0x1fe];
const SHARE: usize = 5;
const EXCLUSIVE: usize = 7;

fn session(process: u32) -> LockSession {
    LockSession { process, pid: process as i32 + 100, is_client: true, transaction: 1, wait: 0 }
}

fn holder(process: u32, mode: usize) -> LockHolder {
    LockHolder { session: session(process), process, modes: 1 << mode, waits_for_its_client: true }
}

fn waiter(process: u32, mode: usize) -> LockWaiter {
    LockWaiter { session: session(process), mode: 1 << mode, conflicts: CONFLICTS[mode] }
}

/// Process 1 waits for a row that this transaction of process 0 has.
fn row_wait(transaction: u32) -> Waits {
    let mut holder = holder(0, EXCLUSIVE);
    holder.session.transaction = transaction;
    Waits(vec![AwaitedLock {
        kind: LockKind::Transaction,
        table: 0,
        holders: vec![holder],
        queue: vec![waiter(1, SHARE)],
    }])
}

fn guarded() -> Server {
    let mut server = Server::new(64, "[]", "[]");
    server.policy.settings.protect = Protect::all(Mode::Enforce);
    server
}

/// Runs a timekeeper for a minute. Returns when it first finds process 0 overdue, in that transaction.
fn overdue_at(server: &Server, transaction: u32, waits: impl Fn(Nanos) -> Waits) -> Option<Nanos> {
    overdue_among(Heap.for_each_process(), server, transaction, waits)
}

fn overdue_among(
    transactions: &[Transaction],
    server: &Server,
    transaction: u32,
    waits: impl Fn(Nanos) -> Waits,
) -> Option<Nanos> {
    let (mut keeper, mut now) = (Timekeeper::default(), START);
    while now < START + 60 * SECOND {
        let round = Round { policy: &server.policy, policy_version: 1, transactions, now };
        let next = keeper.tend(&round, |_| waits(now - START), drop)?;
        if !transactions[0].take_overdue(transaction).is_empty() {
            return Some(now - START);
        }
        now = next;
    }
    None
}

#[test]
fn the_guard_blames_what_a_search_from_each_query_reaches() {
    let witnesses =
        Witnesses { transactions: Heap.for_each_process(), policy_version: 1, presume: true };
    for seed in 0..500 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut locks: Vec<_> = (0..4)
            .map(|table| AwaitedLock {
                kind: LockKind::Table,
                table,
                holders: vec![],
                queue: vec![],
            })
            .collect();
        for process in 0..12 {
            for lock in &mut locks {
                if random.u8(..5) == 0 {
                    lock.holders.push(holder(process, random.usize(1..9)));
                }
            }
            if random.bool() {
                locks[random.usize(..4)].queue.push(waiter(process, random.usize(1..9)));
            }
        }
        let queries = locks.iter().flat_map(|it| &it.queue).filter(|it| it.mode < 1 << 4);
        let mut pending: Vec<_> = queries.map(|it| it.session.process).collect();
        let (mut seen, mut expected) = (BTreeSet::new(), BTreeSet::new());
        while let Some(process) = pending.pop() {
            for lock in locks.iter().filter(|_| !seen.contains(&process)) {
                let Some(at) = lock.queue.iter().position(|it| it.session.process == process)
                else {
                    continue;
                };
                let conflicts = lock.queue[at].conflicts;
                let ahead = lock.queue[..at].iter().filter(|it| it.mode & conflicts != 0);
                let holders = lock.holders.iter().filter(|it| it.modes & conflicts != 0);
                expected.extend(holders.clone().map(|it| it.session.process));
                pending.extend(ahead.map(|it| it.session.process));
                pending.extend(holders.map(|it| it.session.process));
            }
            seen.insert(process);
        }
        let found = Waits(locks).blockers_of_queries(witnesses, &[]);
        let found: BTreeSet<_> = found.iter().map(|it| it.holder.session.process).collect();
        assert_eq!(found, expected, "seed {seed}");
    }
}

#[test]
fn the_clock_runs_only_while_one_transaction_is_in_the_way() {
    let server = guarded();
    assert_eq!(overdue_at(&server, 1, |_| row_wait(1)), Some(10 * SECOND));
    let with_a_break = |at| if at / SECOND == 9 { Waits::default() } else { row_wait(1) };
    assert_eq!(overdue_at(&server, 1, with_a_break), Some(20 * SECOND));
    let two_in_a_row = |at| row_wait(if at < 9 * SECOND { 1 } else { 2 });
    assert_eq!(overdue_at(&server, 2, two_in_a_row), Some(19 * SECOND));
}

#[test]
fn a_request_is_not_for_another_transaction() {
    assert_eq!(overdue_at(&guarded(), 2, |_| row_wait(1)), None);
}

#[test]
fn only_a_client_is_blamed_and_only_for_a_lasting_lock() {
    let server = guarded();
    let changed = |change: fn(&mut AwaitedLock)| {
        overdue_at(&server, 1, |_| {
            let mut waits = row_wait(1);
            change(&mut waits.0[0]);
            waits
        })
    };
    assert_eq!(changed(|lock| lock.holders[0].session.is_client = false), None);
    assert_eq!(changed(|lock| lock.queue[0].session.is_client = false), None);
    assert_eq!(changed(|lock| lock.holders[0].waits_for_its_client = false), None);
    assert_eq!(changed(|lock| lock.kind = LockKind::Brief), None);
}

#[test]
fn a_budget_is_timed_against_outsiders_and_never_on_a_guess() {
    let keys = budget(r#""max_blocking": "130ms""#);
    let server = Server::new(64, &keys, r#"{"budget": "b"}"#);
    let bucket = Membership { budget: server.budget("b").id, key: 0 };
    let transactions: &[Transaction] = Heap.for_each_process();
    let join = |process: usize, is_guess| transactions[process].join(bucket, is_guess);
    let overdue = || overdue_among(transactions, &server, 1, |_| row_wait(1));
    join(0, true);
    assert_eq!(overdue(), None);
    join(0, false);
    assert!((130 * MS..=140 * MS).contains(&overdue().unwrap()));
    join(1, true);
    assert_eq!(overdue(), None);
}

#[test]
fn nothing_is_looked_at_without_a_limit() {
    assert_eq!(overdue_at(&Server::new(64, "[]", "[]"), 1, |_| unreachable!()), None);
}

#[test]
fn a_deadlock_is_avoidable_only_through_a_lock_that_was_just_taken() {
    let lock = |table, held_by, wanted_by| AwaitedLock {
        kind: LockKind::Table,
        table,
        holders: vec![holder(held_by, EXCLUSIVE)],
        queue: vec![waiter(wanted_by, SHARE)],
    };
    // Process 0 waits for 1, which waits for 2, which waits for table 3.
    let deadlock = |holder_of_3, just_taken| {
        let waits = Waits(vec![lock(1, 1, 0), lock(2, 2, 1), lock(3, holder_of_3, 2)]);
        waits.position_of(0, |table| u32::from(table == just_taken) << EXCLUSIVE).deadlock
    };
    assert_eq!(deadlock(0, 3), Some(Deadlock::Avoidable));
    assert_eq!(deadlock(0, 9), Some(Deadlock::Unavoidable));
    assert_eq!(deadlock(5, 9), None);
}

#[test]
fn a_connection_that_ends_while_it_steps_aside_leaves_nothing_behind() {
    struct NoLocks;
    impl LockSource for NoLocks {
        fn waits(&self, _: Nanos) -> Waits {
            Waits::default()
        }
        fn own_state(&self) -> OwnLockState {
            OwnLockState::default()
        }
    }
    let guard = |_: &Server| LocksGuard::new(&mut Heap, &NoLocks, || LockingStatements::NONE);
    let machine = Machine::with_guards("locks", guard);
    let (mut client, shown) = (machine.connect(), machine.guards.transaction(0));
    shown.expect_to_step_aside(true);
    shown.aside.begin(false);
    client.0.exit();
    assert_eq!((shown.will_step_aside.load(Relaxed), shown.aside.read()), (false, None));
}
