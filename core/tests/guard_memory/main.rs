//! The `memory` guard and `max_memory` on connections, with a kernel that the test controls.

mod choice;
mod measuring;
#[path = "../server/mod.rs"]
mod server;

use server::client::{Client, Clock, Machine, Sql, told};
use server::{Heap, MS, budget};
use std::cell::Cell;
use std::rc::Rc;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::size::{Bytes, MEGABYTE};
use traffic_control_core::base::time::{Nanos, UnixMicros};
use traffic_control_core::decisions::{Level, Outcome};
use traffic_control_core::guards::holdings::{Holdable, LimitCheck, Releases, Room};
use traffic_control_core::guards::memory::process_memory::ProcessMemory;
use traffic_control_core::guards::memory::{MemoryGuard, MemoryKernel};
use traffic_control_core::policy::config::Measure;
use traffic_control_core::statement::{Next, ParallelWorker};

const SIZE: Bytes = 1000 * MEGABYTE;

#[derive(Default)]
struct Processes {
    me: Cell<usize>,
    private: [Cell<Bytes>; 5],
    segments: Cell<Bytes>,
}

#[derive(Clone)]
struct Linux(Rc<Processes>, Clock);

impl MemoryKernel for Linux {
    fn now(&self) -> Nanos {
        self.1.get()
    }

    fn room(&self) -> Option<Room> {
        Some(Room {
            free: SIZE - self.0.private.iter().map(Cell::get).sum::<Bytes>(),
            reserve: SIZE / 10,
        })
    }

    fn private_memory(&self, process: ProcessId) -> Option<Bytes> {
        Some(self.0.private[process as usize].get())
    }

    fn own_memory(&self) -> ProcessMemory {
        ProcessMemory {
            private: self.0.private[self.0.me.get()].get(),
            mapped: self.0.segments.get(),
        }
    }

    fn own_segments(&self, _: UnixMicros) -> Bytes {
        self.0.segments.get()
    }

    fn return_free_memory(&self) {}
}

struct Test {
    machine: &'static Machine<MemoryGuard<Linux>>,
    processes: Rc<Processes>,
    clients: [Client<MemoryGuard<Linux>>; 3],
}

impl Test {
    /// Three clients have begun a statement under the guard, in a budget with these keys.
    fn new(keys: &str) -> Self {
        let processes = Rc::<Processes>::default();
        let machine = Machine::with_guards("memory", |it| {
            MemoryGuard::new(&mut Heap, Linux(processes.clone(), Clock(it.host)))
        });
        machine.reload(&budget(keys), r#"[{"budget": "b"}]"#);
        let mut clients = std::array::from_fn(|_| machine.connect());
        clients.iter_mut().for_each(|it| assert_eq!(it.begin("SELECT 1"), Next::Run));
        Self { machine, processes, clients }
    }

    fn grow(&self, process: usize, megabytes: Bytes) {
        self.processes.me.set(process);
        self.processes.private[process].update(|it| it + megabytes * MEGABYTE);
    }

    /// Grows, and has a checkpoint.
    fn take(&mut self, process: usize, megabytes: Bytes) -> &'static str {
        self.grow(process, megabytes);
        self.clients[process].compute(4 * MS + megabytes.abs() * MEGABYTE / 4);
        self.machine.watch();
        self.machine.server.host.prodded.lock().unwrap().clear();
        match self.clients[process].0.checkpoint(true) {
            Next::Sleep { .. } => "pause",
            _ if self.clients[process].fake().deadline.get().is_some() => "stop",
            _ => "run",
        }
    }

    fn with<R>(
        &mut self,
        process: usize,
        visit: impl FnOnce(&mut MemoryGuard<Linux>, LimitCheck) -> R,
    ) -> R {
        let mut result = None;
        self.processes.me.set(process);
        self.clients[process].0.with_guards(Sql(""), |guard, client| {
            result = Some(visit(guard, LimitCheck::by_client(client)))
        });
        result.unwrap()
    }
}

const LIMITED: &str = r#""max_memory": "100MB""#;
const UNLIMITED: &str = r#""max_concurrency": 9"#;

#[test]
fn those_that_grow_pause_until_the_victim_has_given_its_memory_back() {
    let mut test = Test::new(LIMITED);
    assert_eq!([test.take(0, 60), test.take(1, 30), test.take(2, 5)], ["run"; 3]);
    assert_eq!(test.take(1, 10), "pause");
    assert_eq!(*test.machine.server.host.prodded.lock().unwrap(), [0]);
    assert_eq!([test.take(0, 0), test.take(2, 0)], ["stop", "run"]);
    assert_eq!(test.machine.events()[0].value, (105 * MEGABYTE) as f64);
    assert_eq!(
        told(test.clients[0].0.cut_off(Measure::Wall)),
        (Outcome::Cancelled, "max_memory".to_owned())
    );

    test.clients[0].0.abandon();
    assert_eq!(test.take(1, 0), "pause");
    test.grow(0, -60);
    test.with(0, |guard, by| guard.release(by));
    assert_eq!(test.take(1, 0), "run");
}

#[test]
fn a_late_stop_does_not_fall_on_the_next_statement() {
    let mut test = Test::new(LIMITED);
    assert_eq!([test.take(0, 90), test.take(1, 20)], ["run", "pause"]);
    test.clients[0].finish();
    assert_eq!(test.clients[0].begin("SELECT 1"), Next::Run);
    assert_eq!([test.take(0, 1), test.take(1, 0)], ["run"; 2]);
}

#[test]
fn memory_that_was_freed_since_the_last_checkpoint_stops_nobody() {
    let mut test = Test::new(LIMITED);
    assert_eq!(test.take(0, 90), "run");
    test.grow(0, -90);
    assert_eq!([test.take(1, 95), test.take(0, 0)], ["run"; 2]);
    assert_eq!(test.take(0, 20), "pause", "it checks again below its old size");
}

#[test]
fn workers_add_their_own_memory_and_share_their_segments() {
    let mut test = Test::new(LIMITED);
    test.processes.segments.set(50 * MEGABYTE);
    assert_eq!(test.take(0, 1), "run");
    let (machine, shared) = (test.machine, test.machine.server.shared);
    for _ in 0..2 {
        let (process, backend) = machine.new_process();
        backend.use_cpu(10 * MS);
        let mut worker = ParallelWorker::new(backend, machine.guards.clone(), shared, process, 0);
        test.grow(process as usize, 10);
        assert_eq!(worker.checkpoint(true), Next::Run);
    }
    let ledger = &machine.guards.ledger;
    let all = ledger.statements(shared, machine.now.get());
    assert_eq!(Vec::from_iter(all.iter().map(|it| ledger.resource.size_of(it) / MEGABYTE)), [71]);
}

#[test]
fn the_connection_that_keeps_most_is_closed_in_place_of_a_smaller_statement() {
    let mut test = Test::new(UNLIMITED);
    test.clients[0].finish();
    test.grow(0, 700);
    test.with(0, |guard, by| guard.measure_between_statements(by));
    assert_eq!(test.take(1, 210), "pause");
    test.processes.me.set(0);
    assert!(test.machine.server.shared.processes[0].take_question());
    assert_eq!(test.clients[0].0.answer(Sql(""), None)[0].level, Level::Fatal);
}

#[test]
fn two_allocations_never_count_on_the_same_room() {
    let mut test = Test::new(UNLIMITED);
    let mut is_refused = |process, megabytes: Bytes| {
        test.with(process, |guard, by| guard.check_allocation(by, megabytes * MEGABYTE).is_some())
    };
    assert_eq!(
        [is_refused(0, 960), is_refused(0, 600), is_refused(1, 600), is_refused(1, 300)],
        [true, false, true, false]
    );
}
