//! The `snapshots` guard, and the budget key `max_transaction_age`.
//!
//! Connections sample what their statements cost (`sampling`). The watch finds a frequent statement
//! that dead rows have slowed (`slowdown`), and the transactions that keep those rows (`holders`).
//! It then asks those transactions to end (`overseer`), and each checks for itself that it may (`session`).

mod holders;
mod max_age;
mod overseer;
mod sampling;
mod session;
mod slowdown;
mod words;

pub use holders::{HolderKind, XminHolder};
pub use sampling::SampledTables;
pub use slowdown::RowCounts;

use super::{Client, Finished, Guard, Needs, Pausing, Question, Tick};
use crate::base::ids::ProcessId;
use crate::base::memory::{Locked, SharedMemory};
use crate::base::time::Nanos;
use crate::decisions::Notice;
use crate::policy::config::Mode;
use crate::policy::{GuardName, Policy};
use bytemuck::Zeroable;
use max_age::AgeLimits;
use overseer::Overseer;
use sampling::{CostSample, CostSampler};
use session::SessionNote;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};

/// What the guard asks of Postgres.
pub trait SnapshotHost {
    /// How many buffers this process has looked at.
    fn buffers(&self) -> i64;
    /// Starts to note the tables of the plans that this process runs.
    fn note_tables(&self);
    /// Stops that, and returns the tables.
    fn take_tables(&self) -> SampledTables;
    fn my_transaction(&self) -> OwnTransaction;
    /// Whether this session has turned `idle_in_transaction_session_timeout` off, as `pg_dump` does.
    fn is_backup(&self) -> bool;
    /// `snapshot_timeout` in this process.
    fn timeout(&self) -> Nanos;

    /// The local id of a process's transaction, or zero.
    fn transaction_of(&self, process: ProcessId) -> u32;
    /// The next transaction id, and all that keeps vacuum from removing rows.
    fn holders(&self) -> (u64, Vec<XminHolder>);
    /// The sum for these tables, by Postgres's statistics.
    fn rows_in(&self, database: u32, tables: &[u32]) -> RowCounts;
    fn application_name_of(&self, pid: i32) -> String;
    fn log(&self, notice: Notice);
}

#[derive(Clone, Copy, Default)]
pub struct OwnTransaction {
    /// The local id, or zero outside a transaction.
    pub id: u32,
    pub age: Nanos,
    /// The low half of the oldest transaction id that its snapshots need.
    pub xmin: u32,
    pub has_written: bool,
}

#[derive(Zeroable)]
struct SessionFlags {
    is_client: AtomicBool,
    /// Until then, the process's snapshot is known to do harm.
    harms_until: AtomicI64,
    /// When its transaction reaches a `max_transaction_age`, or zero.
    too_old_at: AtomicI64,
}

#[derive(Clone)]
struct SnapshotBoard {
    /// The number of samples, and the samples.
    samples: Locked<usize, CostSample>,
    notes: Locked<(), SessionNote>,
    flags: &'static [SessionFlags],
}

#[derive(Clone)]
pub struct SnapshotsGuard<H> {
    sampler: CostSampler,
    ages: AgeLimits,
    host: H,
    board: SnapshotBoard,
    /// Only the watch has one.
    overseer: Option<Box<Overseer>>,
}

impl<H: SnapshotHost> SnapshotsGuard<H> {
    pub fn with_host(memory: &mut impl SharedMemory, host: H) -> Self {
        let board = SnapshotBoard {
            samples: memory.locked(sampling::MOST_SAMPLES),
            notes: memory.locked(memory.processes()),
            flags: memory.for_each_process(),
        };
        let (sampler, ages) = Default::default();
        Self { sampler, ages, host, board, overseer: None }
    }

    /// Only a client's process can answer the watch's questions.
    pub fn log_in(&self, process: ProcessId) {
        self.board.flags[process as usize].is_client.store(true, Relaxed);
    }
}

fn mode_in(policy: &Policy) -> Mode {
    if policy.settings.enabled {
        policy.settings.protect.mode(GuardName::Snapshots)
    } else {
        Mode::Off
    }
}

impl<H: SnapshotHost> Guard for SnapshotsGuard<H> {
    fn needs(&self, policy: &Policy) -> Needs {
        Needs { every_finish: mode_in(policy) != Mode::Off, ..Needs::default() }
    }

    fn at_admission(&mut self, client: &mut Client) {
        if self.ages.join(client.claims.matches(), client.policy) {
            self.check_age(client, client.policy, false);
        }
    }

    fn at_checkpoint(&mut self, client: &mut Client, pausing: &mut Pausing) {
        if client.now < self.board.flags[client.process as usize].harms_until.load(Relaxed) {
            pausing.declare_needed();
        }
    }

    #[inline(always)]
    fn at_finish(&mut self, finished: &Finished) {
        if self.sampler.is_due() {
            self.sampler.step(finished, &self.host, &self.board.samples);
        }
    }

    #[inline(always)]
    fn at_transaction_end(&mut self, process: ProcessId) {
        if !self.ages.is_empty() {
            self.ages.clear();
            self.board.flags[process as usize].too_old_at.store(0, Relaxed);
        }
    }

    fn when_asked(&mut self, client: &mut Client, question: &Question) {
        let own = self.host.my_transaction();
        if own.id != 0 {
            self.answer_about_age(client, question, own);
            self.answer_about_snapshot(client, question, own);
        }
    }

    fn at_exit(&mut self, process: ProcessId) {
        let flags = &self.board.flags[process as usize];
        flags.is_client.store(false, Relaxed);
        flags.harms_until.store(0, Relaxed);
        flags.too_old_at.store(0, Relaxed);
        self.board.notes.with_rows(|_, notes| notes[process as usize] = SessionNote::zeroed());
    }

    fn on_tick(&mut self, tick: &mut Tick) {
        let overseer = self.overseer.get_or_insert_default();
        overseer.ages.look(tick, &self.host, &self.board);
        overseer.look(tick, &self.host, &self.board);
    }
}
