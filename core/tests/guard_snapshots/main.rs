//! The `snapshots` guard on connections, beside a simulated job queue.

#[path = "../server/mod.rs"]
mod server;

use server::client::{Client, Machine, Sql};
use server::{Heap, MS};
use std::cell::{Cell, RefCell};
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::time::{MICROSECOND, Nanos, SECOND};
use traffic_control_core::decisions::{Level, Notice};
use traffic_control_core::guards::snapshots::*;
use traffic_control_core::statement::Next;

const TIMEOUT: Nanos = 10 * SECOND;

#[derive(Default)]
struct World {
    buffers: Cell<i64>,
    next_xid: Cell<u64>,
    rows: Cell<RowCounts>,
    holders: RefCell<Vec<XminHolder>>,
    /// The connection that is answering.
    own: Cell<OwnTransaction>,
}

impl SnapshotHost for &World {
    fn buffers(&self) -> i64 {
        self.buffers.get()
    }
    fn note_tables(&self) {}
    fn take_tables(&self) -> SampledTables {
        [1, 0, 0, 0, 0, 0, 0, 0]
    }
    fn my_transaction(&self) -> OwnTransaction {
        self.own.get()
    }
    fn is_backup(&self) -> bool {
        false
    }
    fn timeout(&self) -> Nanos {
        TIMEOUT
    }
    fn transaction_of(&self, _: ProcessId) -> u32 {
        1
    }
    fn holders(&self) -> (u64, Vec<XminHolder>) {
        (self.next_xid.get(), self.holders.borrow().clone())
    }
    fn rows_in(&self, _: u32, _: &[u32]) -> RowCounts {
        self.rows.get()
    }
    fn application_name_of(&self, _: i32) -> String {
        String::new()
    }
    fn log(&self, _: Notice) {}
}

type Guard = SnapshotsGuard<&'static World>;

struct Scene {
    world: &'static World,
    machine: &'static Machine<Guard>,
    worker: Client<Guard>,
    holders: Vec<(Client<Guard>, OwnTransaction)>,
    closed: Vec<ProcessId>,
}

/// What one call costs, in microseconds and buffers, and the live rows that it adds. It is given the
/// dead rows, of which each call adds one.
type Workload = fn(i64) -> (Nanos, i64, f64);
const QUEUE: Workload = |dead| (50 + dead / 20, 8 + dead / 200, 0.0);

impl Scene {
    fn new(protect: &str) -> Self {
        let world: &World = Box::leak(Box::new(World { next_xid: 100.into(), ..World::default() }));
        let machine =
            Machine::with_guards(protect, |_| SnapshotsGuard::with_host(&mut Heap, world));
        let mut scene = Self {
            world,
            machine,
            worker: machine.connect(),
            holders: Vec::new(),
            closed: Vec::new(),
        };
        scene.run(3, QUEUE);
        scene
    }

    fn hold(&mut self, has_written: bool) -> ProcessId {
        let (client, xmin) = (self.machine.connect(), self.world.next_xid.get());
        let process = client.fake().process;
        self.machine.guards.log_in(process);
        let kind = HolderKind::Process { process, transaction: 1, has_written };
        self.world.holders.borrow_mut().push(XminHolder {
            kind,
            pid: process as i32,
            database: Some(0),
            xmin,
        });
        self.holders
            .push((client, OwnTransaction { id: 1, age: 0, xmin: xmin as u32, has_written }));
        process
    }

    /// 500 calls a second.
    fn run(&mut self, seconds: u32, workload: Workload) {
        let world = self.world;
        for call in 0..500 * seconds {
            let next = world.next_xid.replace(world.next_xid.get() + 1);
            let dead =
                world.holders.borrow().iter().map(|it| (next - it.xmin) as i64).max().unwrap_or(0);
            let (micros, buffers, added) = workload(dead);
            world.rows.set(RowCounts { live: world.rows.get().live + added, dead: dead as f64 });
            assert_eq!(self.worker.begin("SELECT 1"), Next::Run);
            world.buffers.update(|it| it + buffers);
            self.worker.compute(micros * MICROSECOND);
            self.worker.finish();
            self.machine.pass((2 * MS - micros * MICROSECOND).max(0) + Nanos::from(call % 7));
            if call % 50 == 0 {
                self.machine.watch();
                self.answer();
            }
        }
    }

    fn answer(&mut self) {
        for (client, own) in &mut self.holders {
            let process = client.fake().process;
            self.world.own.set(*own);
            if self.machine.server.shared.processes[process as usize].take_question()
                && client.0.answer(Sql(""), Some(SECOND)).iter().any(|it| it.level == Level::Fatal)
            {
                self.world.holders.borrow_mut().retain(|it| it.pid != process as i32);
                self.closed.push(process);
            }
        }
    }
}

#[test]
fn overlapping_holders_end_one_by_one_at_their_timeout() {
    let mut scene = Scene::new("snapshots");
    let first = scene.hold(false);
    scene.run(4, QUEUE);
    let second = scene.hold(false);
    scene.run(5, QUEUE);
    assert!(scene.closed.is_empty());
    scene.run(2, QUEUE);
    assert_eq!(scene.closed, [first]);
    scene.run(4, QUEUE);
    assert_eq!(scene.closed, [first, second]);
}

#[test]
fn a_holder_is_left_alone_if_its_dead_rows_are_not_the_cause() {
    let unharmed: Workload = |_| (50, 8, 0.0);
    let busy_machine: Workload = |_| (1000, 8, 0.0);
    let growing_table: Workload = |dead| (50 + dead / 20, 8 + dead / 200, 10.0);
    let other_plan: Workload = |_| (100_000, 5000, 0.0);
    for workload in [unharmed, busy_machine, growing_table, other_plan] {
        let mut scene = Scene::new("snapshots");
        scene.hold(false);
        scene.run(15, workload);
        assert_eq!((scene.closed, scene.machine.events().len()), (vec![], 0));
    }
}

#[test]
fn a_holder_is_ended_only_if_that_lets_most_dead_rows_go() {
    for (writer_comes_after, is_ended) in [(1, false), (8, true)] {
        let mut scene = Scene::new("snapshots");
        let reader = scene.hold(false);
        scene.run(writer_comes_after, QUEUE);
        scene.hold(true);
        scene.run(30, QUEUE);
        assert_eq!(scene.closed, Vec::from_iter(is_ended.then_some(reader)));
        let harms = scene.machine.server.shared.decisions.harm.with(|it| it.seen_after(0));
        assert!(harms[0].action.as_str().ends_with("is spared: it has written."));
    }
}

#[test]
fn a_statement_whose_snapshot_does_harm_is_not_paused() {
    for (protect, is_paused) in [("snapshots", false), ("snapshots=warn", true)] {
        let mut scene = Scene::new(protect);
        scene.machine.reload(
            &server::budget(r#""server_share": 1, "burst_limit": "1s""#),
            server::client::JOB_B,
        );
        scene.hold(false);
        assert_eq!(scene.holders[0].0.begin(server::client::TAGGED), Next::Run);
        scene.run(8, QUEUE);
        let report = &mut scene.holders[0].0;
        report.fake().use_cpu(5 * SECOND);
        assert_eq!(matches!(report.0.checkpoint(true), Next::Sleep { .. }), is_paused);
    }
}
