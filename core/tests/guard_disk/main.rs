//! The `disk` guard and `max_temp` on connections, with files that the test controls.

#[path = "../server/mod.rs"]
mod server;

use server::client::{Client, Machine, Sql};
use server::{Heap, MS, budget};
use std::cell::Cell;
use std::fs;
use std::path::Path;
use std::rc::Rc;
use traffic_control_core::base::size::{Bytes, MEGABYTE};
use traffic_control_core::base::time::{SECOND, UnixMicros};
use traffic_control_core::guards::disk::temp_files::{self, TempFile};
use traffic_control_core::guards::disk::{DiskGuard, TempStorage};
use traffic_control_core::guards::holdings::{Device, LimitCheck, Releases};
use traffic_control_core::statement::Next;

/// With this size, `min_free_disk` is 1000 MB.
const SIZE: Bytes = 20_000 * MEGABYTE;

#[derive(Default)]
struct Files {
    me: Cell<usize>,
    written: [Cell<Bytes>; 2],
    held: [Cell<Bytes>; 2],
    free: Cell<Bytes>,
    listings: Cell<u32>,
    /// Another file system, which has none of the files: its size, and what is free.
    other: Cell<Option<(Device, Bytes, Bytes)>>,
}

#[derive(Clone)]
struct Storage(Rc<Files>);

impl TempStorage for Storage {
    fn files(&self) -> Vec<TempFile> {
        self.0.listings.update(|it| it + 1);
        let file = |(size, pid): (&Cell<_>, _)| TempFile {
            pid,
            device: 1,
            inode: pid as u64,
            size: size.get(),
            written_at: UnixMicros::MAX,
        };
        self.0.held.iter().zip(0..).map(file).collect()
    }

    fn file_systems(&self) -> Vec<(Device, Bytes, Bytes)> {
        self.0.other.get().into_iter().chain([(1, SIZE, self.0.free.get())]).collect()
    }

    fn written(&self) -> Bytes {
        self.0.written[self.0.me.get()].get()
    }
}

struct Test {
    machine: &'static Machine<DiskGuard<Storage>>,
    files: Rc<Files>,
    clients: [Client<DiskGuard<Storage>>; 2],
}

impl Test {
    /// Two clients have begun a statement under the guard, in a budget with these keys.
    fn new(keys: &str) -> Self {
        let files = Rc::new(Files { free: SIZE.into(), ..Files::default() });
        let machine = Machine::with_guards("disk", |it| {
            DiskGuard::new(&mut Heap, it.host, Storage(files.clone()))
        });
        machine.reload(&budget(keys), r#"[{"budget": "b"}]"#);
        let mut clients = std::array::from_fn(|_| machine.connect());
        clients.iter_mut().for_each(|it| assert_eq!(it.begin("SELECT 1"), Next::Run));
        Self { machine, files, clients }
    }

    /// Writes, and has a checkpoint.
    fn write(&mut self, process: usize, megabytes: Bytes) -> &'static str {
        self.files.me.set(process);
        self.files.written[process].update(|it| it + megabytes * MEGABYTE);
        self.files.held[process].update(|it| it + megabytes * MEGABYTE);
        self.files.free.update(|it| it - megabytes * MEGABYTE);
        self.clients[process].compute(4 * MS);
        self.machine.watch();
        match self.clients[process].0.checkpoint(true) {
            Next::Sleep { .. } => "pause",
            _ if self.clients[process].fake().deadline.get().is_some() => "stop",
            _ => "run",
        }
    }

    fn end(&mut self, process: usize) {
        self.clients[process].0.abandon();
        self.clients[process]
            .0
            .with_guards(Sql(""), |guard, client| _ = guard.release(LimitCheck::by_client(client)));
    }
}

#[test]
fn files_are_listed_only_when_what_was_written_could_pass_a_limit() {
    let mut test = Test::new(r#""max_temp": "100MB""#);
    for _ in 0..100 {
        assert_eq!(test.write(0, 10), "run");
        test.files.held[0].set(0);
    }
    assert!((1..=10).contains(&test.files.listings.get()));
}

#[test]
fn a_file_system_gets_a_second_to_free_what_was_deleted() {
    let mut test = Test::new(r#""max_concurrency": 9"#);
    test.files.free.set(1100 * MEGABYTE);
    assert_eq!([test.write(1, 40), test.write(0, 70)], ["run", "stop"]);
    test.files.held[0].set(0);
    test.end(0);
    assert_eq!(test.write(1, 5), "pause");
    test.machine.pass(SECOND);
    assert_eq!(test.write(1, 0), "stop");
}

#[test]
fn a_large_shortage_on_one_file_system_does_not_hide_a_small_one() {
    let mut test = Test::new(r#""max_concurrency": 9"#);
    test.files.other.set(Some((2, 100 * SIZE, 500 * MEGABYTE)));
    test.files.free.set(1100 * MEGABYTE);
    assert_eq!([test.write(0, 40), test.write(0, 62)], ["run", "stop"]);
}

#[test]
fn files_that_outlast_their_statement_stay_in_its_bucket() {
    let mut test = Test::new(r#""max_temp": "100MB""#);
    assert_eq!(test.write(0, 80), "run");
    test.end(0);
    assert_eq!([test.write(1, 15), test.write(1, 15)], ["run", "stop"]);
}

#[test]
fn files_are_found_in_every_tablespace_and_file_set() {
    let data = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("data{}", std::process::id()));
    assert_eq!(temp_files::list(&data), []);
    for (path, size) in [
        ("base/pgsql_tmp/pgsql_tmp7.0", 1),
        ("base/pgsql_tmp/pgsql_tmp71.3.fileset/i1of8.p0.0", 2),
        ("base/pgsql_tmp/pgsql_tmp71.3.fileset/i2of8.p1.0", 3),
        ("base/pgsql_tmp/notes.txt", 4),
        ("elsewhere/PG_15_202209061/pgsql_tmp/pgsql_tmp7.1", 5),
        ("pg_tblspc/16390/PG_15_202209061/5/16400", 6),
    ] {
        fs::create_dir_all(data.join(path).parent().unwrap()).unwrap();
        fs::write(data.join(path), vec![0; size]).unwrap();
    }
    std::os::unix::fs::symlink(data.join("elsewhere"), data.join("pg_tblspc/16384")).unwrap();
    let mut found = Vec::from_iter(temp_files::list(&data).iter().map(|it| (it.size, it.pid)));
    fs::remove_dir_all(data).unwrap();
    found.sort_unstable();
    assert_eq!(found, [(1, 7), (2, 71), (3, 71), (5, 7)]);
}
