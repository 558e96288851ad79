//! What each running statement holds, with its parallel workers.

use super::System;
use super::choice::{Candidate, PATIENCE};
use super::holding::ProcessUse;
use super::temp_files::TempFile;
use crate::base::ids::ProcessId;
use crate::base::size::Bytes;
use crate::base::time::Nanos;
use crate::measure::process::Process;
use std::collections::HashMap;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

pub struct Statement<'a> {
    pub leader: ProcessId,
    pub since: Nanos,
    pub process: &'a Process,
    workers: Vec<(ProcessId, &'a ProcessUse)>,
    /// False for one that was stopped, and has yet to give back what it took.
    pub is_open: bool,
}

/// The statements that have had a checkpoint, in the order of their leaders.
pub fn all<'a>(processes: &'a [Process], system: &impl System) -> Vec<Statement<'a>> {
    let (mut statements, mut workers, now) = (Vec::new(), Vec::new(), system.now());
    for (process, id) in processes.iter().zip(0..) {
        let holding = &process.holding;
        let since = holding.statement.load(Acquire);
        if since == 0 {
            continue;
        }
        let is_open = process.since.load(Relaxed) == since;
        if holding.leader() != id {
            workers.push((since, id, holding));
        } else if is_open || holding.stopped_at(since).is_some_and(|at| now - at < PATIENCE) {
            let workers = Vec::new();
            statements.push(Statement { leader: id, since, process, workers, is_open });
        }
    }
    for (since, process, holding) in workers {
        let found = statements.binary_search_by_key(&holding.leader(), |it| it.leader);
        if let Some(at) = found.ok().filter(|&at| statements[at].since == since) {
            statements[at].workers.push((process, holding));
        }
    }
    statements
}

impl Statement<'_> {
    fn members(&self) -> impl Iterator<Item = (ProcessId, &ProcessUse)> {
        self.workers.iter().copied().chain([(self.leader, &self.process.holding)])
    }

    /// As of each process's last checkpoint or [`Self::measure_memory`].
    pub fn memory(&self) -> Bytes {
        // They all attach the same segments.
        let shared = self.members().map(|(_, it)| it.segments.load(Relaxed)).max();
        self.members().map(|(_, it)| it.private_taken()).sum::<Bytes>() + shared.unwrap_or(0)
    }

    pub fn measure_memory(&self, system: &impl System) {
        for (process, holding) in self.members() {
            let known = holding.private.load(Relaxed);
            let private = system.private_memory(process).unwrap_or(0);
            let _unless_it_has_news =
                holding.private.compare_exchange(known, private, Relaxed, Relaxed);
        }
    }

    /// The files written since the statement began, which leaves out an earlier cursor's.
    pub(super) fn files<'l>(
        &self,
        listing: &'l Listing,
        system: &impl System,
    ) -> impl Iterator<Item = &'l TempFile> {
        let began = system.date_of(self.since);
        let files =
            self.members().filter_map(|(process, _)| listing.0.get(&system.pid_of(process)));
        files.flatten().filter(move |file| file.written_at >= began)
    }

    pub fn temp(&self, listing: &Listing, system: &impl System) -> Bytes {
        let written: Bytes = self.files(listing, system).map(|file| file.size).sum();
        // A cursor's file may have been written again, but counts among the kept files.
        let files =
            self.members().filter_map(|(process, _)| listing.0.get(&system.pid_of(process)));
        let all: Bytes = files.flatten().map(|file| file.size).sum();
        written.min(all - self.process.holding.kept_files.total()).max(0)
    }

    pub(super) fn as_candidate(&self, size: Bytes) -> Candidate {
        let holding = &self.process.holding;
        Candidate {
            size,
            stopped_at: holding.stopped_at(self.since),
            is_warned: holding.is_warned(self.since),
            cannot_be_stopped: holding.cannot_be_stopped.load(Relaxed),
        }
    }
}

/// The temporary files, by process id.
pub struct Listing(HashMap<i32, Vec<TempFile>>);

impl Listing {
    pub fn take(system: &impl System) -> Self {
        let mut by_pid = HashMap::<_, Vec<_>>::new();
        for file in system.temp_files() {
            by_pid.entry(file.pid).or_default().push(file);
        }
        Self(by_pid)
    }

    pub(super) fn count(&self) -> usize {
        self.0.values().map(Vec::len).sum()
    }
}
