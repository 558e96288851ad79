//! Processes that measure themselves and look at their limits, on a system that the test controls.

mod server;

use server::{MS, START, Server};
use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::size::{Bytes, MEGABYTE};
use traffic_control_core::base::time::{Nanos, SECOND, UnixMicros};
use traffic_control_core::guards::memory::look::LimitCheck;
use traffic_control_core::guards::memory::own::{Age, Answer, OwnUse};
use traffic_control_core::guards::memory::process_memory::ProcessMemory;
use traffic_control_core::guards::memory::temp_files::TempFile;
use traffic_control_core::guards::memory::{Disk, Room, System, statements};
use traffic_control_core::policy::config::Mode;
use traffic_control_core::policy::{FreeSpace, Protect};

const PROCESSES: usize = 4;

#[derive(Clone, Copy, Default)]
struct Process {
    private: Bytes,
    segments: Bytes,
    written: Bytes,
    files: Bytes,
}

#[derive(Default)]
struct Machine {
    now: Nanos,
    me: usize,
    processes: [Process; PROCESSES],
    free_disk: Bytes,
    prodded: RefCell<Vec<ProcessId>>,
    listings: Cell<u32>,
}

impl System for Machine {
    fn now(&self) -> Nanos {
        self.now
    }

    fn date_of(&self, moment: Nanos) -> UnixMicros {
        moment
    }

    fn pid_of(&self, process: ProcessId) -> i32 {
        process as i32
    }

    fn prod(&self, process: ProcessId) {
        self.prodded.borrow_mut().push(process);
    }

    fn private_memory(&self, process: ProcessId) -> Option<Bytes> {
        Some(self.processes[process as usize].private)
    }

    fn memory_room(&self) -> Option<Room> {
        None
    }

    fn temp_files(&self) -> Vec<TempFile> {
        self.listings.set(self.listings.get() + 1);
        let file = |(it, pid): (&Process, _)| TempFile {
            pid,
            device: 1,
            inode: pid as u64,
            size: it.files,
            written_at: self.now,
        };
        self.processes.iter().zip(0..).map(file).collect()
    }

    fn disks(&self) -> Vec<Disk> {
        vec![Disk { device: 1, size: 1 << 40, free: self.free_disk }]
    }

    fn own_memory(&self) -> Option<ProcessMemory> {
        let Process { private, segments, .. } = self.processes[self.me];
        Some(ProcessMemory { private, mapped: segments })
    }

    fn own_segments(&self, _: UnixMicros) -> Bytes {
        self.processes[self.me].segments
    }

    fn own_temp_written(&self) -> Bytes {
        self.processes[self.me].written
    }

    fn return_free_memory(&self) {}
}

struct Test {
    server: Server,
    machine: Machine,
    own: [OwnUse; PROCESSES],
}

impl Test {
    /// Every process has begun a statement in a budget with these keys, under all guards.
    fn new(keys: &str) -> Self {
        let mut server = Server::with_budget(keys);
        server.policy.settings.protect = Protect::all(Mode::Enforce);
        server.policy.settings.min_free_disk = FreeSpace::Bytes(1000 * MEGABYTE);
        let budget = server.policy.budgets[0].id;
        let bucket = server.shared.budgets.buckets.insert(budget, None, &server.policy, START, &server);
        for process in &server.shared.processes[..PROCESSES] {
            process.since.store(START, Relaxed);
            process.activity.is_guarded.store(true, Relaxed);
            process.activity.set_budgets([(budget, bucket)].into_iter());
        }
        let machine = Machine { now: START, free_disk: 1 << 39, ..Machine::default() };
        let own = std::array::from_fn(|it| OwnUse::new(it as ProcessId, ProcessMemory::default()));
        Self { server, machine, own }
    }

    fn checkpoint(&mut self, process: usize) -> Answer {
        (self.machine.me, self.machine.now) = (process, self.machine.now + 4 * MS);
        let Self { server: Server { shared, policy, .. }, machine, own } = self;
        let age = Age { cpu: SECOND, was_measured: false };
        own[process].answer(&LimitCheck { shared, policy, system: machine }, age)
    }

    fn take(&mut self, process: usize, megabytes: Bytes) -> Answer {
        self.machine.processes[process].private += megabytes * MEGABYTE;
        self.checkpoint(process)
    }

    fn write(&mut self, process: usize, megabytes: Bytes) -> Answer {
        self.machine.processes[process].written += megabytes * MEGABYTE;
        self.machine.processes[process].files += megabytes * MEGABYTE;
        self.machine.free_disk -= megabytes * MEGABYTE;
        self.checkpoint(process)
    }

    fn release(&mut self, process: usize) {
        self.machine.me = process;
        self.machine.processes[process] = Process::default();
        self.own[process].release(&self.server.shared.processes[process].holding, &self.machine);
    }
}

#[test]
fn those_that_grow_pause_until_the_victim_has_given_its_memory_back() {
    let mut test = Test::new(r#""max_memory": "100MB""#);
    assert_eq!([test.take(0, 60), test.take(1, 30), test.take(2, 5)], [Answer::Run; 3]);
    assert!(matches!(test.take(1, 10), Answer::Pause(_)));
    assert_eq!(*test.machine.prodded.borrow(), [0]);
    assert!(matches!(test.checkpoint(0), Answer::Stop(it) if it.total == 105 * MEGABYTE));
    assert_eq!(test.checkpoint(2), Answer::Run);

    test.server.shared.processes[0].since.store(0, Relaxed);
    assert!(matches!(test.checkpoint(1), Answer::Pause(_)));
    test.release(0);
    assert_eq!(test.checkpoint(1), Answer::Run);
}

#[test]
fn a_late_stop_does_not_fall_on_the_next_statement() {
    let mut test = Test::new(r#""max_memory": "100MB""#);
    assert_eq!(test.take(0, 90), Answer::Run);
    assert!(matches!(test.take(1, 20), Answer::Pause(_)));
    test.server.shared.processes[0].since.store(START + SECOND, Relaxed);
    assert_eq!([test.take(0, 1), test.checkpoint(1)], [Answer::Run; 2]);
}

#[test]
fn memory_that_was_freed_since_the_last_checkpoint_stops_nobody() {
    let mut test = Test::new(r#""max_memory": "100MB""#);
    assert_eq!(test.take(0, 90), Answer::Run);
    test.machine.processes[0].private = 0;
    assert_eq!([test.take(1, 95), test.checkpoint(0)], [Answer::Run; 2]);
    assert!(matches!(test.take(0, 20), Answer::Pause(_)), "it looks again below its old size");
}

#[test]
fn workers_add_their_own_memory_and_share_their_segments() {
    let mut test = Test::new(r#""max_memory": "100MB""#);
    test.machine.processes[0].segments = 50 * MEGABYTE;
    assert_eq!(test.take(0, 1), Answer::Run);
    let Test { server: Server { shared, policy, .. }, machine, own } = &mut test;
    for worker in [1, 2] {
        let (private, segments) = (10 * MEGABYTE, 50 * MEGABYTE);
        machine.me = worker;
        machine.processes[worker] = Process { private, segments, ..Process::default() };
        let check = LimitCheck { shared, policy, system: machine };
        assert_eq!(own[worker].answer_as_worker(&check, 0, SECOND), None);
    }
    let all = statements::all(shared.processes, machine);
    assert_eq!(Vec::from_iter(all.iter().map(|it| it.memory() / MEGABYTE)), [71]);
}

#[test]
fn files_are_listed_only_when_what_was_written_could_pass_a_limit() {
    let mut test = Test::new(r#""max_temp": "100MB""#);
    for _ in 0..100 {
        assert_eq!(test.write(0, 10), Answer::Run);
        test.machine.processes[0].files = 0;
    }
    assert!((1..=10).contains(&test.machine.listings.get()));
}

#[test]
fn a_file_system_gets_a_second_to_free_what_was_deleted() {
    let mut test = Test::new(r#""max_concurrency": 9"#);
    test.machine.free_disk = 1100 * MEGABYTE;
    assert_eq!(test.write(1, 40), Answer::Run);
    assert!(matches!(test.write(0, 70), Answer::Stop(it) if it.budget.is_none()));
    test.release(0);
    assert!(matches!(test.write(1, 5), Answer::Pause(_)));
    test.machine.now += SECOND;
    assert!(matches!(test.checkpoint(1), Answer::Stop(_)));
}
