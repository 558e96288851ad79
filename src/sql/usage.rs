//! The `usage` view: the statements that have ended, and the long ones that are still running.

use super::call::{Call, row};
use super::reader::Reader;
use crate::pg::encoding::{database_charset, from_database};
use crate::pg::report::Fallible;
use crate::pg::{bytes, clock, compat, global, process};
use pgrx::pg_sys::{self, BackendState, Datum, PgBackendStatus};
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::model::Cost;
use traffic_control_core::rules::Facts;
use traffic_control_core::shared::usage::{Entry, Load, Report, Usage};
use traffic_control_core::tags::Syntax;
use traffic_control_core::time::{MICROSECOND, MILLISECOND, Nanos, as_millis};

/// A younger statement will be in the table soon enough.
const LONG_RUNNING: Nanos = 500 * MILLISECOND;

pub fn usage(call: &Call) -> Fallible<Datum> {
    let now = clock::now();
    let mut table: Box<Usage> = bytemuck::zeroed_box();
    call.segment.usage.with(|shared| *table = *shared);
    // SAFETY: drops this transaction's copy of the statuses, to which nothing of ours refers.
    unsafe { pg_sys::pgstat_clear_backend_activity_snapshot() };
    for (facts, load) in compat::backends().filter_map(|backend| running(call, backend)) {
        table.add(&Entry::new(&facts, load, now - load.cost.wall, now));
    }
    let (cpus, started) = (call.policy().settings.cpus, call.segment.created_at);
    let (report, reader) = (Report::read(|read| read(&table), cpus, started, now), Reader::new());
    call.return_rows(report.rows.iter().map(|entry| {
        let load = entry.load();
        row! {
            kind: entry.kind.name(),
            key: entry.key(),
            value: entry.value(),
            statements: load.statements,
            used_ms: as_millis(load.cost.cpu),
            wall_ms: as_millis(load.cost.wall),
            share: report.share(entry),
            server_share: report.server_share(entry),
            rule: entry.rule(),
            server_share_now: report.server_share_now(entry),
            peak_server_share: report.peak_server_share(entry),
            peak_concurrency: entry.peak_concurrency(),
            wal_bytes: load.wal_bytes,
            read_bytes: load.read_bytes,
            query: entry.query.as_ref().and_then(|query| reader.see(query)),
        }
    }))
}

/// What a backend's statement has used so far. It is known only as `pg_stat_activity` knows it.
fn running(call: &Call, backend: &PgBackendStatus) -> Option<(Facts, Load)> {
    let wall =
        (clock::timestamp_in(0) - backend.st_activity_start_timestamp).saturating_mul(MICROSECOND);
    let pid = backend.st_procpid;
    if backend.st_state != BackendState::STATE_RUNNING
        || wall < LONG_RUNNING
        || pid == global!(MyProcPid)
    {
        return None;
    }
    let id = process::with_pid(pid)?;
    let shared = call.segment.shared.processes.get(id as usize)?;
    let settled = Some(shared.cpu_settled.load(Relaxed))
        .filter(|&cpu| cpu > 0 && !shared.held_back.load(Relaxed))?;
    let cpu = (clock::cpu_of(pid) - settled).max(0)
        + shared.worker_cpu.load(Relaxed)
        + process::cpu_of_workers(id);

    let mut facts = Facts::default();
    let syntax = Syntax { charset: database_charset(), ..Syntax::default() };
    // SAFETY: a catalog lookup, and C strings of this transaction's copy of the backend's status.
    unsafe {
        facts.username =
            from_database(pg_sys::GetUserNameFromId((*process::entry(id)).roleId, true));
        facts.application_name = from_database(backend.st_appname);
        facts.tags.scan(bytes(backend.st_activity_raw), syntax);
    }
    Some((facts, Load { statements: 1, cost: Cost { cpu, wall }, ..Load::default() }))
}
