//! Hands the compiled policy from the postmaster to every other process.
//!
//! A new process inherits the policy through `fork`. For those already running, the postmaster writes
//! it to one of two files in memory, in turn, and then raises a version in shared memory. A reader
//! that finds the version unchanged after its read has read a whole policy.

mod reload;

pub use reload::install;

use crate::pg::report::Report;
use crate::pg::{Local, memory_file};
use crate::shmem::{self, Segment};
use serde::de::DeserializeOwned;
use std::cell::{Cell, LazyCell, OnceCell, RefCell};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use traffic_control_core::policy::{ListedRule, Policy};

static VERSION: Local<Cell<u64>> = Local(Cell::new(0));
static CURRENT: Local<LazyCell<RefCell<Rc<Policy>>>> = Local(LazyCell::new(RefCell::default));
static FILES: Local<OnceCell<[File; 2]>> = Local(OnceCell::new());

/// A file starts with the length of the policy. The listing of rules follows the policy.
const HEADER: u64 = size_of::<u64>() as u64;

fn file_for(version: u64) -> io::Result<&'static File> {
    if FILES.get().is_none() {
        let _first = FILES.set([memory_file::create()?, memory_file::create()?]);
    }
    let files = FILES.0.get().ok_or(io::ErrorKind::NotFound)?;
    Ok(&files[version as usize % 2])
}

/// For the postmaster: puts `policy` in force, unless there is no memory for it.
pub fn publish(policy: &Rc<Policy>, listing: &[ListedRule]) -> io::Result<()> {
    let version = VERSION.get() + 1;
    let file = file_for(version)?;
    let image = postcard::to_stdvec(&**policy).map_err(io::Error::other)?;
    let listing = postcard::to_stdvec(listing).map_err(io::Error::other)?;
    let length = image.len() as u64;
    file.set_len(0)?;
    file.write_all_at(&length.to_ne_bytes(), 0)?;
    file.write_all_at(&image, HEADER)?;
    file.write_all_at(&listing, HEADER + length)?;
    VERSION.set(version);
    CURRENT.replace(Rc::clone(policy));
    announce();
    Ok(())
}

/// For the postmaster: tells shared memory, which may be new, of the policy in force.
pub fn announce() {
    if let Some(segment) = shmem::segment() {
        for budget in &CURRENT.borrow().budgets {
            segment.shared.fixed.counters.adopt(budget.id);
        }
        segment.header.policy_version.store(VERSION.get(), SeqCst);
    }
}

/// The policy as this process last saw it.
pub fn last_seen() -> Rc<Policy> {
    Rc::clone(&CURRENT.borrow())
}

#[inline]
pub fn version(segment: &Segment) -> u64 {
    segment.header.policy_version.load(SeqCst)
}

/// The policy in force.
pub fn current(segment: &Segment) -> Rc<Policy> {
    if version(segment) != VERSION.get() {
        let (version, policy) = read(segment, |policy_length, _| HEADER..HEADER + policy_length);
        VERSION.set(version);
        match policy {
            Ok(policy) => drop(CURRENT.replace(Rc::new(policy))),
            Err(error) => Report::note(format!("this process keeps the old policy: {error}")).log(),
        }
    }
    last_seen()
}

pub fn listing(segment: &Segment) -> io::Result<Vec<ListedRule>> {
    read(segment, |policy_length, file_length| HEADER + policy_length..file_length).1
}

fn read<T: DeserializeOwned>(
    segment: &Segment,
    part: impl Fn(u64, u64) -> std::ops::Range<u64>,
) -> (u64, io::Result<T>) {
    let read_part = |file: &File| {
        let mut header = [0; HEADER as usize];
        file.read_exact_at(&mut header, 0)?;
        let file_length = file.metadata()?.len();
        let part = part(u64::from_ne_bytes(header).min(file_length), file_length);
        let mut bytes = vec![0; part.end.saturating_sub(part.start) as usize];
        file.read_exact_at(&mut bytes, part.start).map(|()| bytes)
    };
    loop {
        let wanted = version(segment);
        let bytes = file_for(wanted).and_then(read_part);
        if version(segment) == wanted {
            let decode = |bytes: Vec<u8>| postcard::from_bytes(&bytes).map_err(io::Error::other);
            return (wanted, bytes.and_then(decode));
        }
    }
}
