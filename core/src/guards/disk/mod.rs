//! The `disk` guard, and the budget key `max_temp`: limits on temporary files.

mod kept_files;
pub mod temp_files;

use super::holdings::choice::Contender;
use super::holdings::{
    Device, Holdable, HoldingLimit, Ledger, LimitCheck, MeasuredStatement, Measurement, OwnSize,
    OwnStatement, Releases, Room,
};
use super::{Client, Guard, Pausing, Tick, Worker, WorkerStage};
use crate::base::host::Host;
use crate::base::ids::ProcessId;
use crate::base::memory::SharedMemory;
use crate::base::size::Bytes;
use crate::base::time::{MICROSECOND, Nanos};
use crate::decisions::SqlState;
use crate::policy::{GuardName, LiveBudget, Policy};
use bytemuck::Zeroable;
use kept_files::{KeptFiles, SharedKeptFiles};
use std::collections::HashMap;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use temp_files::TempFile;

/// After a listing that stopped nobody, the next waits this long for each file that was listed.
const REST_PER_FILE: Nanos = 20 * MICROSECOND;

pub trait TempStorage: Clone {
    fn files(&self) -> Vec<TempFile>;
    /// Each file system that has a directory for temporary files, with its size and what is free.
    fn file_systems(&self) -> Vec<(Device, Bytes, Bytes)>;
    /// All that this process has ever written to temporary files.
    fn written(&self) -> Bytes;
}

#[derive(Zeroable)]
struct TempUse {
    /// At least what a statement and its workers hold: the last listing, and all that they wrote since.
    held: AtomicI64,
    kept: SharedKeptFiles,
}

#[derive(Clone)]
pub struct TempSpace<S> {
    storage: S,
    host: &'static dyn Host,
    uses: &'static [TempUse],
}

impl<S: TempStorage> Holdable for TempSpace<S> {
    const GUARD: GuardName = GuardName::Disk;
    const BUDGET_KEY: &str = "max_temp";
    const CODE: SqlState = SqlState::LimitExceeded;
    const WORDS: [&str; 3] = ["temporary files", "Their file system", "min_free_disk"];
    const FREES_SLOWLY: bool = true;

    fn budget_limit(budget: &LiveBudget) -> Option<Bytes> {
        budget.spec.max_temp
    }

    fn rooms(&self, policy: &Policy) -> Vec<(Room, Option<Device>)> {
        let room = |(device, size, free)| {
            (Room { free, reserve: policy.settings.min_free_disk.of(size) }, Some(device))
        };
        self.storage.file_systems().into_iter().map(room).collect()
    }

    fn size_of(&self, statement: &MeasuredStatement) -> Bytes {
        self.uses[statement.leader as usize].held.load(Relaxed).max(0)
    }

    fn measure(&self, statements: &[&MeasuredStatement]) -> Measurement {
        let before = Vec::from_iter(statements.iter().map(|it| self.size_of(it)));
        let (mut by_pid, mut measured) = (HashMap::<_, Vec<_>>::new(), Measurement::default());
        for file in self.storage.files() {
            by_pid.entry(file.pid).or_default().push(file);
            measured.rest += REST_PER_FILE;
        }
        for (statement, before) in statements.iter().zip(before) {
            let (mine, mut all, mut recent) = (&self.uses[statement.leader as usize], 0, 0);
            let files =
                statement.processes.iter().filter_map(|&it| by_pid.get(&self.host.pid_of(it)));
            for file in files.flatten() {
                all += file.size;
                if file.written_at >= statement.began {
                    recent += file.size;
                    *measured.on_devices.entry((statement.leader, file.device)).or_default() +=
                        file.size;
                }
            }
            // An earlier cursor's file may have been written again, but counts among the kept files.
            let held = recent.min(all - mine.kept.total()).max(0);
            mine.held.fetch_add(held - before, Relaxed);
        }
        measured
    }

    fn kept_by(&self, process: ProcessId, limit: HoldingLimit, _: Nanos) -> Option<Contender> {
        let size = self.uses[process as usize].kept.of(limit.sharers)?;
        Some(Contender { size, cannot_be_stopped: true, ..Contender::default() })
    }
}

#[derive(Clone)]
pub struct DiskGuard<S> {
    pub ledger: Ledger<TempSpace<S>>,
    statement: OwnStatement,
    /// What this process had written by its last checkpoint, and before its statement.
    written: OwnSize,
    kept: KeptFiles,
}

impl<S: TempStorage> DiskGuard<S> {
    pub fn new(memory: &mut impl SharedMemory, host: &'static dyn Host, storage: S) -> Self {
        let space = TempSpace { storage, host, uses: memory.for_each_process() };
        let (statement, kept) = Default::default();
        Self {
            ledger: Ledger::new(memory, space),
            statement,
            written: OwnSize { now: 0, before: 0 },
            kept,
        }
    }

    /// Returns what the whole statement may hold.
    fn publish(&mut self, by: LimitCheck, continues: bool) -> Bytes {
        let space = &self.ledger.resource;
        if self.statement.begin(&self.ledger, by, continues) {
            space.uses[by.process as usize].held.store(0, Relaxed);
            self.written.before = self.written.now;
        }
        let written = space.storage.written();
        let more = written - std::mem::replace(&mut self.written.now, written);
        space.uses[by.leader as usize].held.fetch_add(more, Relaxed) + more
    }

    /// Before a cursor runs, too: one `COMMIT` may store many, and each must find the others counted.
    pub fn recount_kept_files(&mut self, process: ProcessId) {
        let space = &self.ledger.resource;
        if self.kept.needs_recount() {
            let (pid, files) = (space.host.pid_of(process), space.storage.files());
            self.kept.recount(
                &space.uses[process as usize].kept,
                files.into_iter().filter(|it| it.pid == pid),
            );
        }
    }

    pub fn note_closed_cursor(&mut self) {
        self.kept.note_closed_cursor();
    }
}

impl<S: TempStorage> Guard for DiskGuard<S> {
    fn at_checkpoint(&mut self, client: &mut Client, pausing: &mut Pausing) {
        if client.is_starting {
            return;
        }
        let by = LimitCheck::by_client(client);
        let held = self.publish(by, self.statement.continues(client));
        if held > 0 {
            let began = by.shared.host.date() - (by.now - self.statement.since) / MICROSECOND;
            self.kept.note_writer(began, by.limits::<TempSpace<S>>());
        }
        // A leader may have written nothing itself, while its workers have.
        let size =
            OwnSize { before: self.written.before.min(self.written.now - held), ..self.written };
        self.statement.answer(&self.ledger, size, client, pausing);
    }

    fn in_worker(&mut self, worker: &Worker, pausing: &mut Pausing) {
        let by = LimitCheck::by_worker(worker);
        if worker.stage == WorkerStage::Finish {
            self.at_exit(worker.process);
        } else if worker.stage == WorkerStage::Checkpoint
            && OwnStatement::has_leader(&self.ledger, by)
        {
            self.publish(by, true);
            self.statement.check_if_due(&self.ledger, self.written, by, pausing);
        }
    }

    fn at_exit(&mut self, process: ProcessId) {
        self.ledger.resource.uses[process as usize].kept.clear();
        self.ledger.leave(process);
    }

    fn on_tick(&mut self, tick: &mut Tick) {
        self.statement.repeat_stops(&self.ledger, tick);
    }
}

impl<S: TempStorage> Releases for DiskGuard<S> {
    fn needs_release(&self) -> bool {
        self.statement.was_stopped || self.kept.needs_recount()
    }

    fn release(&mut self, by: LimitCheck) -> bool {
        self.statement.was_stopped = false;
        self.ledger.leave(by.process);
        self.recount_kept_files(by.process);
        false
    }
}
