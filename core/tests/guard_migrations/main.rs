//! The `migrations` guard on connections, with a lock table and a clock that the test sets.

#[path = "../server/mod.rs"]
mod server;

use server::client::{Client, Machine, Sql};
use server::{Heap, MS};
use std::sync::Mutex;
use traffic_control_core::base::time::{Nanos, SECOND};
use traffic_control_core::decisions::Verb;
use traffic_control_core::guards::migrations::{DdlSession, MigrationsGuard};
use traffic_control_core::measure::lock_waits::{
    AwaitedLock, LockHolder, LockKind, LockSession, LockSource, LockWaiter, OwnLockState, Waits,
};
use traffic_control_core::statement::Next;

/// Process 0 holds a table exclusively. While the flag is set, a query of process 1 waits for it.
struct OneTable(Mutex<bool>);

fn session(process: u32) -> LockSession {
    LockSession { process, pid: process as i32 + 100, is_client: true, transaction: 1, wait: 0 }
}

impl LockSource for OneTable {
    fn waits(&self, _: Nanos) -> Waits {
        let holder = LockHolder {
            session: session(0),
            process: 0,
            modes: 1 << 8,
            waits_for_its_client: true,
        };
        let queue = vec![LockWaiter { session: session(1), mode: 1 << 1, conflicts: 1 << 8 }];
        let lock = AwaitedLock { kind: LockKind::Table, table: 1, holders: vec![holder], queue };
        Waits(Vec::from_iter(self.0.lock().unwrap().then_some(lock)))
    }

    fn own_state(&self) -> OwnLockState {
        OwnLockState { session: session(0), ..OwnLockState::default() }
    }
}

impl DdlSession for OneTable {
    fn timeout(&self) -> Nanos {
        3 * SECOND
    }

    fn urge_to_step_aside(&self) {}

    fn safe_form(&self) -> Option<&'static str> {
        None
    }

    fn is_table_of_a_migration_tool(&self, _: u32) -> bool {
        false
    }
}

/// Plays ten seconds. `work` runs every 10 ms, and returns how long the client has been idle.
fn play(
    protect: &str,
    is_stalled: impl Fn(Nanos) -> bool,
    work: impl Fn(&mut Client<MigrationsGuard>, Nanos) -> Option<Nanos>,
) -> (Vec<(Verb, Nanos)>, usize) {
    let table: &OneTable = Box::leak(Box::new(OneTable(false.into())));
    let machine = Machine::with_guards(protect, |_| MigrationsGuard::new(&mut Heap, table));
    let (mut client, shared, mut acts) = (machine.connect(), machine.server.shared, Vec::new());
    for at in (0..1000).map(|step| step * 10 * MS) {
        *table.0.lock().unwrap() = is_stalled(at);
        machine.pass(10 * MS);
        machine.watch();
        let idle_for = work(&mut client, at);
        if shared.processes[0].take_question() {
            client.0.answer(Sql("ALTER TABLE t"), idle_for);
        }
        acts.extend(machine.events()[acts.len()..].iter().map(|it| (it.verb, at / MS)));
        if protect == "migrations" && acts.last().is_some_and(|it| it.0 == Verb::Close) {
            break;
        }
    }
    (acts, shared.decisions.harm.with(|it| it.seen_after(0).len()))
}

fn running(client: &mut Client<MigrationsGuard>, at: Nanos) -> Option<Nanos> {
    if at == 0 {
        assert_eq!(client.begin("ALTER TABLE t"), Next::Run);
    }
    assert_eq!(client.0.checkpoint(true), Next::Run);
    None
}

#[test]
fn ddl_is_stopped_at_the_timeout_and_closed_if_it_keeps_its_locks() {
    let acts = vec![(Verb::Stop, 3000), (Verb::Close, 3200)];
    assert_eq!(play("migrations", |_| true, running), (acts, 1));
}

#[test]
fn the_clock_starts_again_when_no_query_waits() {
    assert_eq!(play("migrations", |at| at / SECOND != 2, running).0[0], (Verb::Stop, 6000));
    assert_eq!(play("migrations", |at| at / SECOND % 3 != 2, running), (vec![], 0));
}

#[test]
fn an_idle_client_is_closed_and_a_busy_one_stopped_at_its_next_statement() {
    assert_eq!(play("migrations", |_| true, |_, at| Some(at)).0, [(Verb::Close, 3000)]);
    let busy = |client: &mut Client<MigrationsGuard>, _| {
        if client.begin("UPDATE t") == Next::Run {
            client.finish();
        }
        Some(0)
    };
    assert_eq!(play("migrations", |_| true, busy).0[0], (Verb::Stop, 3050));
}

#[test]
fn warn_mode_says_so_once_and_reports_the_harm() {
    assert_eq!(play("on", |_| true, running), (vec![(Verb::Stop, 3000)], 1));
    assert_eq!(play("cpu", |_| true, running), (vec![], 0));
}
