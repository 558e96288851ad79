//! Hands a compiled policy from the process that made it to every other.
//!
//! The maker writes it to a file in memory, and then swaps the version in shared memory, which names
//! that file. A reader that finds the version unchanged after its read has read a whole policy.
//!
//! The postmaster makes it in a reload, and must wait for no lock. So it has two files of its own to
//! use in turn, the other makers share two under a lock, and whoever loses the swap starts again.

use crate::pg::report::Report;
use crate::pg::{Local, global, machine, memory_file, postmaster, process};
use crate::shmem::{self, Segment};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::cell::{Cell, LazyCell, OnceCell, RefCell};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use traffic_control_core::policy::{ListedRule, Loader, Policy, Reloaded};

const FILE_COUNT: u64 = 4;

/// The version of `CURRENT`. Zero is one that no file has.
static VERSION: Local<Cell<u64>> = Local(Cell::new(0));
static CURRENT: Local<LazyCell<RefCell<Rc<Policy>>>> = Local(LazyCell::new(RefCell::default));
static FILES: Local<OnceCell<Vec<File>>> = Local(OnceCell::new());
/// The postmaster's `errno` from its last attempt to hand over, or zero.
static FAILURE: Local<Cell<i32>> = Local(Cell::new(0));

/// A file has these in turn, after the offsets at which each starts and the last ends.
#[derive(Clone, Copy)]
enum Section {
    Policy,
    Listing,
    /// The state from which the next policy is made.
    Loader,
}
type Offsets = [u64; 4];

/// One atomic load. It differs from the last whenever there is a newer policy, whatever made that.
#[inline]
pub fn version(segment: &Segment) -> u64 {
    segment.shared.header.policy_version.load(SeqCst)
}

/// The policy in force. It takes no lock and reads no catalog or setting, so it is safe in the middle
/// of a statement.
pub fn current(segment: &Segment) -> Rc<Policy> {
    if version(segment) != VERSION.get() {
        let (version, policy) = read_newest(Section::Policy);
        VERSION.set(version);
        match policy {
            Ok(policy) => drop(CURRENT.replace(Rc::new(policy))),
            Err(error) => Report::note(format!("this process keeps the old policy: {error}")).log(),
        }
    }
    last_seen()
}

/// The policy as this process last saw it.
pub fn last_seen() -> Rc<Policy> {
    Rc::clone(&CURRENT.borrow())
}

pub fn listing(_: &Segment) -> io::Result<Vec<ListedRule>> {
    read_newest(Section::Listing).1
}

pub(super) fn loader() -> io::Result<Loader> {
    read_newest(Section::Loader).1
}

/// Why the postmaster could not hand over the policy that it last made.
pub fn failure(segment: &Segment) -> Option<io::Error> {
    let errno = segment.workers.handover_failure.load(SeqCst);
    (errno != 0).then(|| io::Error::from_raw_os_error(errno))
}

/// For the postmaster: tells new shared memory of the policy in force.
pub fn announce() {
    if let Some(segment) = shmem::segment() {
        adopt_counters(&last_seen());
        segment.shared.header.policy_version.store(VERSION.get(), SeqCst);
        segment.workers.handover_failure.store(FAILURE.get(), SeqCst);
        postmaster::before_losing_shared_memory(|| {
            keep_up();
            shmem::forget();
        });
    }
}

/// For the postmaster: takes what another process has made, so that new ones inherit it.
pub(super) fn keep_up() {
    if let Some(segment) = shmem::segment().filter(|segment| version(segment) != VERSION.get()) {
        current(segment);
        machine::return_free_memory();
    }
}

/// Puts the result of `make` in force, if it has one. `make` runs again if another process wins the swap.
pub(super) fn replace(make: impl Fn(&mut Loader, &Policy) -> Option<Reloaded>) -> io::Result<()> {
    let result = replace_newest(make);
    if !global!(IsUnderPostmaster) {
        let errno = |error: &io::Error| error.raw_os_error().unwrap_or(libc::EIO);
        FAILURE.set(result.as_ref().err().map_or(0, errno));
        if let Some(segment) = shmem::segment() {
            segment.workers.handover_failure.store(FAILURE.get(), SeqCst);
        }
    } else {
        // Like the signal of a reload, this has those that wait look at the policy again.
        (0..process::count() as _).for_each(process::wake);
    }
    // Every page that the postmaster keeps makes each new connection's `fork` slower.
    machine::return_free_memory();
    result
}

fn replace_newest(make: impl Fn(&mut Loader, &Policy) -> Option<Reloaded>) -> io::Result<()> {
    loop {
        let old = shmem::segment().map_or_else(last_seen, current);
        let (seen, loader) = read_newest(Section::Loader);
        if seen != VERSION.get() {
            continue;
        }
        let is_first = seen == 0 && !global!(IsUnderPostmaster);
        let mut loader = if is_first { Loader::default() } else { loader? };
        let Some(made) = make(&mut loader, &old) else {
            // A swap that was lost may have taken a slot from the winner.
            adopt_counters(&old);
            return Ok(());
        };
        let next = version_after(seen);
        if let Err(error) = write(next, &made, &loader) {
            if shmem::segment().is_none() {
                // No process has started yet, so all will inherit it.
                CURRENT.replace(Rc::new(made.policy));
            }
            return Err(error);
        }
        adopt_counters(&made.policy);
        let swap = |segment: &Segment| {
            segment
                .shared
                .header
                .policy_version
                .compare_exchange(seen, next, SeqCst, SeqCst)
                .is_ok()
        };
        if shmem::segment().is_none_or(swap) {
            VERSION.set(next);
            CURRENT.replace(Rc::new(made.policy));
            // The other file of this maker's pair is out of date.
            return file_for(next ^ 1)?.set_len(0);
        }
    }
}

fn version_after(version: u64) -> u64 {
    let first_of_pair = if global!(IsUnderPostmaster) { 2 } else { 0 };
    let file = first_of_pair + u64::from(version % FILE_COUNT == first_of_pair);
    (version / FILE_COUNT + 1) * FILE_COUNT + file
}

fn adopt_counters(policy: &Policy) {
    if let Some(segment) = shmem::segment() {
        for budget in &policy.budgets {
            segment.shared.budgets.counters.adopt(budget.id);
        }
    }
}

fn file_for(version: u64) -> io::Result<&'static File> {
    // Only files that are made before any process starts are inherited by all.
    if FILES.get().is_none() && shmem::segment().is_none() {
        let files = (0..FILE_COUNT).map(|_| memory_file::create()).collect::<Result<_, _>>()?;
        FILES.get_or_init(|| files);
    }
    let errno = Some(FAILURE.get()).filter(|&errno| errno != 0).unwrap_or(libc::EBADF);
    let files = FILES.0.get().ok_or_else(|| io::Error::from_raw_os_error(errno))?;
    Ok(&files[(version % FILE_COUNT) as usize])
}

fn write(version: u64, made: &Reloaded, loader: &Loader) -> io::Result<()> {
    fn append(file: &File, at: u64, section: &impl Serialize) -> io::Result<u64> {
        let bytes = postcard::to_stdvec(section).map_err(io::Error::other)?;
        file.write_all_at(&bytes, at).map(|()| at + bytes.len() as u64)
    }
    let file = file_for(version)?;
    file.set_len(0)?;
    let policy_at = size_of::<Offsets>() as u64;
    let listing_at = append(file, policy_at, &made.policy)?;
    let loader_at = append(file, listing_at, &made.listing)?;
    let offsets: Offsets = [policy_at, listing_at, loader_at, append(file, loader_at, loader)?];
    file.write_all_at(bytemuck::bytes_of(&offsets), 0)
}

fn read_newest<T: DeserializeOwned>(section: Section) -> (u64, io::Result<T>) {
    let read = |file: &File| {
        let mut offsets = Offsets::default();
        file.read_exact_at(bytemuck::bytes_of_mut(&mut offsets), 0)?;
        let (start, end) = (offsets[section as usize], offsets[section as usize + 1]);
        let mut bytes = vec![0; end.min(file.metadata()?.len()).saturating_sub(start) as usize];
        file.read_exact_at(&mut bytes, start).map(|()| bytes)
    };
    let newest = || shmem::segment().map_or(VERSION.get(), version);
    loop {
        let wanted = newest();
        let bytes = file_for(wanted).and_then(read);
        if newest() == wanted {
            let decode = |bytes: Vec<u8>| postcard::from_bytes(&bytes).map_err(io::Error::other);
            return (wanted, bytes.and_then(decode));
        }
    }
}
