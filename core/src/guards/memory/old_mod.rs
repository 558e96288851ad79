//! Limits on memory and temporary files, for budgets and guards alike.
//!
//! Each process measures itself at its checkpoints ([`own`]). When it has grown, it compares the use
//! of all statements with the limits ([`look`]), and may choose one to stop ([`choice`]). The watch
//! does none of this, since reading files can be slow.
//!
//! Two things escape checkpoints: a large allocation ([`allocation`]), and what a connection keeps
//! between statements ([`kept_memory`], [`kept_files`]).

pub mod allocation;
pub mod choice;
pub mod kept_files;
pub mod kept_memory;
pub mod look;
pub mod machine_memory;
pub mod own;
pub mod process_memory;
pub mod statements;
pub mod temp_files;
mod verdict;

pub use verdict::Verdict;

use crate::base::ids::{BucketRef, BudgetId, ProcessId};
use crate::base::size::Bytes;
use crate::base::time::{Nanos, UnixMicros};
use crate::measure::process::Process;
use crate::policy::LiveBudget;
use std::sync::atomic::Ordering::Relaxed;
use temp_files::TempFile;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    Memory,
    Temp,
}

impl Resource {
    pub const ALL: [Self; 2] = [Self::Memory, Self::Temp];

    pub fn key(self) -> &'static str {
        match self {
            Self::Memory => "max_memory",
            Self::Temp => "max_temp",
        }
    }

    pub fn limit_in(self, budget: &LiveBudget) -> Option<Bytes> {
        match self {
            Self::Memory => budget.spec.max_memory,
            Self::Temp => budget.spec.max_temp,
        }
    }
}

/// Statements that share a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Group {
    Bucket { budget: BudgetId, bucket: BucketRef },
    Guarded,
}

impl Group {
    /// The groups that a process's statement is in.
    pub fn all_of(process: &Process) -> impl Iterator<Item = Self> {
        let activity = &process.activity;
        let buckets = activity
            .budgets()
            .filter_map(|(budget, bucket)| Some(Self::Bucket { budget, bucket: bucket? }));
        buckets.chain(activity.is_guarded.load(Relaxed).then_some(Self::Guarded))
    }
}

/// What is left of the machine's memory, or of a file system.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Room {
    pub free: Bytes,
    /// What a guard keeps free.
    pub reserve: Bytes,
}

impl Room {
    /// Negative when less than the reserve is free.
    pub fn spare(self) -> Bytes {
        self.free - self.reserve
    }
}

/// A file system that has a directory for temporary files.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Disk {
    pub device: u64,
    pub size: Bytes,
    pub free: Bytes,
}

/// What is asked of the operating system and the server.
pub trait System {
    fn now(&self) -> Nanos;
    fn date_of(&self, moment: Nanos) -> UnixMicros;
    fn pid_of(&self, process: ProcessId) -> i32;
    /// Asks another process for a checkpoint.
    fn prod(&self, process: ProcessId);

    fn private_memory(&self, process: ProcessId) -> Option<Bytes>;
    fn memory_room(&self) -> Option<Room>;
    fn temp_files(&self) -> Vec<TempFile>;
    fn disks(&self) -> Vec<Disk>;

    /// `None` where the kernel does not tell.
    fn own_memory(&self) -> Option<process_memory::ProcessMemory>;
    /// The dynamic shared memory that this process has attached, in segments made after `since`.
    fn own_segments(&self, since: UnixMicros) -> Bytes;
    /// All that this process has ever written to temporary files.
    fn own_temp_written(&self) -> Bytes;
    fn return_free_memory(&self);
}
