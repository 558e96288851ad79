//! The built-in metrics. None needs a database, a snapshot or a heavyweight lock.

use super::replication::Replication;
use super::retained_wal::{self, Archive};
use crate::pg::backends::{self, BackendStatus};
use crate::pg::{clock, compat, global, machine, process};
use crate::shmem::Segment;
use pgrx::pg_sys::BackendType;
use std::cell::LazyCell;
use std::collections::HashSet;
use std::ffi::CStr;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::time::as_millis;
use traffic_control_core::measure::health::commits::CommitDelay;
use traffic_control_core::policy::config::BuiltinMetric;
use traffic_control_core::policy::{Metric, Settings};

pub struct Sampler {
    segment: &'static Segment,
    /// These two have a memory, which is dropped while their metric is not sampled.
    replication: Option<Replication>,
    commits: Option<CommitDelay>,
    pub archive: Archive,
}

impl Sampler {
    pub fn new(segment: &'static Segment) -> Self {
        Self { segment, replication: None, commits: None, archive: Archive::default() }
    }

    pub fn sample(&mut self, in_use: &[Metric], settings: &Settings) {
        let uses = |metric| in_use.contains(&Metric::Builtin(metric));
        let times_commits = uses(BuiltinMetric::CommitDelay);
        if self.segment.times_commits.load(Relaxed) != times_commits {
            (self.segment.times_commits).store(times_commits, Relaxed);
        }
        self.commits.take_if(|_| !times_commits);
        (self.replication).take_if(|_| !uses(BuiltinMetric::ReplicationLag));

        let board = &self.segment.shared.budgets.health;
        let backends: LazyCell<Vec<BackendStatus>> = LazyCell::new(backends::all);
        let clients = || (backends.iter()).filter(|it| it.kind == BackendType::B_BACKEND);
        for metric in BuiltinMetric::ALL.into_iter().filter(|&it| uses(it)) {
            let value = match metric {
                BuiltinMetric::ReplicationLag => {
                    let replication = self.replication.get_or_insert_default();
                    replication.sample(board, &backends, &settings.ignore_standbys);
                    continue;
                }
                BuiltinMetric::ActiveBackends => Ok(self.count_active(clients())),
                BuiltinMetric::CommitDelay => Ok(self.commit_delay()),
                BuiltinMetric::LoadAverage => load_average().map(|load| load / settings.cpus),
                BuiltinMetric::ConnectionUsage => Ok(connection_usage(clients().count())),
                BuiltinMetric::DiskUsage => disk_usage(),
                BuiltinMetric::XminAge => Ok(backends::xmin_age().into()),
                BuiltinMetric::ArchiveBacklog => self.archive.backlog(),
                BuiltinMetric::SlotBacklog => Ok(retained_wal::slot_backlog()),
                BuiltinMetric::StandbysMissing => {
                    Ok(retained_wal::standbys_missing(&settings.ignore_standbys))
                }
            };
            let result = value.as_ref().map(|&it| it.into()).map_err(String::as_str);
            board.post(Metric::Builtin(metric), result, clock::now());
        }
    }

    fn count_active<'a>(&self, clients: impl Iterator<Item = &'a BackendStatus>) -> f64 {
        let held_back: HashSet<i32> = (self.segment.shared.processes.iter().zip(0..))
            .filter(|(process, _)| process.is_waiting.load(Relaxed))
            .map(|(_, id)| process::pid_of(id))
            .collect();
        let active = clients.filter(|it| it.is_executing() && !held_back.contains(&it.pid));
        active.count() as f64
    }

    fn commit_delay(&mut self) -> f64 {
        let (timers, awaited) = (self.segment.commit_timers, backends::awaited_positions());
        as_millis((self.commits.get_or_insert_default()).sample(timers, awaited, clock::now()))
    }
}

fn load_average() -> Result<f64, String> {
    machine::load_average().ok_or_else(|| "the system gives no load average".to_owned())
}

fn connection_usage(clients: usize) -> f64 {
    let open_to_all = global!(MaxConnections) - compat::reserved_connections();
    100.0 * clients as f64 / f64::from(open_to_all.max(1))
}

/// A server process works in the data directory.
fn disk_usage() -> Result<f64, String> {
    Ok(percent_full(c".")?.max(percent_full(c"pg_wal")?))
}

/// As `df` has it: the blocks kept for root are left out.
fn percent_full(path: &CStr) -> Result<f64, String> {
    let failed = |cause: String| format!("could not measure the file system of {path:?}: {cause}");
    let disk = machine::file_system(path).map_err(|error| failed(error.to_string()))?;
    let used = disk.f_blocks.saturating_sub(disk.f_bfree) as f64;
    match used + disk.f_bavail as f64 {
        0.0 => Err(failed("it reports no size".to_owned())),
        size => Ok(100.0 * used / size),
    }
}
