//! The `wal` guard on connections, with a disk that the test controls.

#[path = "../server/mod.rs"]
mod server;

use server::client::{Client, Machine};
use server::{Heap, MS};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use traffic_control_core::base::size::{Bytes, GIGABYTE, MEGABYTE};
use traffic_control_core::base::time::SECOND;
use traffic_control_core::guards::wal::{
    Effects, Purpose, WalDisk, WalGuard, WalKeeper, WalServer, count_segments,
};
use traffic_control_core::statement::Next;

const SEGMENT: Bytes = 16 * MEGABYTE;
/// With this size, `min_free_disk` is 512 MB and the reserve 150 MB.
const SIZE: Bytes = 10 * GIGABYTE;

#[derive(Default)]
struct State {
    end: Cell<Bytes>,
    oldest: Cell<i64>,
    slot: RefCell<Option<WalKeeper>>,
    readings: Cell<u32>,
    checkpoints: Cell<u32>,
    writes: Cell<bool>,
}

#[derive(Clone)]
struct Disk(Rc<State>);

impl WalServer for Disk {
    fn disk(&self) -> Option<WalDisk> {
        self.0.readings.update(|it| it + 1);
        Some(WalDisk {
            size: SIZE,
            free: SIZE - (self.end() / SEGMENT + 1 - self.0.oldest.get()) * SEGMENT,
        })
    }

    fn shares_disk_with_data(&self) -> bool {
        false
    }

    fn segment_size(&self) -> Bytes {
        SEGMENT
    }

    fn end(&self) -> Bytes {
        self.0.end.get()
    }

    fn has_segment(&self, segment: i64) -> bool {
        (self.0.oldest.get()..=self.end() / SEGMENT).contains(&segment)
    }

    fn oldest_slot(&self) -> Option<(Bytes, WalKeeper)> {
        self.0.slot.borrow().clone().map(|it| (0, it))
    }

    fn awaits_archiving(&self, _: i64) -> bool {
        false
    }

    fn keep_size(&self) -> Bytes {
        0
    }

    fn start_checkpoint(&self) {
        self.0.checkpoints.update(|it| it + 1);
    }

    fn purpose(&self) -> Purpose {
        if self.0.writes.get() { Purpose::Writes } else { Purpose::Unknown }
    }

    fn has_nested_write(&self) -> bool {
        false
    }

    fn effects(&self) -> Effects {
        Effects::default()
    }
}

struct Test {
    machine: &'static Machine<WalGuard<Disk>>,
    state: Rc<State>,
}

impl Test {
    /// A slot keeps so much WAL that this many megabytes are left.
    fn new(protect: &str, room: Bytes) -> Self {
        let slot = Some(WalKeeper::Slot { name: "old".to_owned(), is_connected: false }).into();
        let state = Rc::new(State {
            end: (SIZE - room * MEGABYTE).into(),
            slot,
            writes: true.into(),
            ..State::default()
        });
        let machine =
            Machine::with_guards(protect, |_| WalGuard::new(&mut Heap, Disk(state.clone())));
        machine.watch();
        Self { machine, state }
    }

    fn writer(&self) -> Client<WalGuard<Disk>> {
        let mut client = self.machine.connect();
        assert_eq!(client.begin("INSERT"), Next::Run);
        client
    }

    /// Writes at 1 GB a second, and has a checkpoint. Returns whether the statement was stopped.
    fn write(&self, client: &mut Client<WalGuard<Disk>>, megabytes: Bytes) -> bool {
        assert!(self.room() > 0, "the disk is full");
        self.state.end.update(|it| it + megabytes * MEGABYTE);
        client.fake().wal.update(|it| it + megabytes * MEGABYTE);
        client.compute(megabytes * MS);
        while client.0.checkpoint(true) != Next::Run {}
        client.fake().deadline.get().is_some()
    }

    fn room(&self) -> Bytes {
        (SIZE - self.state.end.get()) / MEGABYTE
    }

    fn wait(&self, seconds: i64) {
        for _ in 0..10 * seconds {
            self.machine.pass(SECOND / 10);
            self.machine.watch();
        }
    }
}

#[test]
fn a_healthy_writer_never_reads_the_disk_itself() {
    let test = Test::new("wal", 9000);
    let mut writer = test.writer();
    for _ in 0..50 {
        let before = test.state.readings.get();
        assert!(!(0..25).any(|_| test.write(&mut writer, 4)));
        assert_eq!(test.state.readings.get(), before);
        test.machine.watch();
    }
    assert!(!test.machine.server.shared.header.has_alert());
}

#[test]
fn only_a_material_writer_is_stopped_at_min_free_disk() {
    for (room, stopped_at) in [(9000, 450..=512), (600, 140..=151)] {
        let test = Test::new("wal", room);
        let mut writer = test.writer();
        while !test.write(&mut writer, 4) {
            test.machine.watch();
        }
        assert!(stopped_at.contains(&test.room()), "{} MB of {room} left", test.room());
    }
}

#[test]
fn a_writer_is_stopped_at_the_reserve_though_the_watch_never_looks() {
    let test = Test::new("wal", 600);
    let mut writer = test.writer();
    while !test.write(&mut writer, 4) {}
    assert!(test.room() >= 140, "{} MB left", test.room());
}

#[test]
fn a_checkpoint_is_started_only_when_it_can_help_and_ever_more_rarely_if_it_does_not() {
    for (protect, is_enforced) in [("wal", true), ("on", false)] {
        let test = Test::new(protect, 100);
        test.wait(5);
        assert_eq!(test.state.checkpoints.get(), 0);
        test.state.slot.take();
        test.wait(1);
        assert_eq!(test.state.checkpoints.get(), u32::from(is_enforced));
        test.wait(100);
        assert!(test.state.checkpoints.get() <= 8);

        test.state.oldest.set(300);
        test.wait(1);
        test.writer();
        assert!(test.machine.events().is_empty());
    }
}

#[test]
fn a_full_disk_refuses_writes_and_admits_reads() {
    let test = Test::new("wal", 100);
    let Next::Tell(refusal) = test.machine.connect().begin("INSERT") else { panic!("admitted") };
    assert_eq!(<&str>::from(refusal.code), "53100");
    test.state.writes.set(false);
    assert_eq!(test.machine.connect().begin("SELECT 1"), Next::Run);
}

#[test]
fn pruning_and_hint_bits_are_no_write() {
    let before = Effects { transaction: 7, command: 1, ..Effects::default() };
    let read = Effects { wal_records: 200, wal_bytes: 1_600_000, pages_visited: 100, ..before };
    assert!(!read.has_written_since(before));
    for write in [
        Effects { transaction: 8, ..before },
        Effects { command: 2, ..read },
        Effects { wal_records: 1, ..before },
        Effects { wal_bytes: 5_000_000, ..read },
    ] {
        assert!(write.has_written_since(before), "{write:?}");
    }
}

#[test]
fn segments_are_counted_with_few_questions() {
    for count in (0..70).chain([1_000_000]) {
        let asked = Cell::new(0);
        let exists = |at| {
            asked.update(|it| it + 1);
            at <= count
        };
        assert_eq!(count_segments(exists), count);
        assert!(asked.get() <= 40);
    }
}
