//! The `usage` view.

use crate::call::Reader;
use crate::call::{Call, row};
use crate::pg::clock;
use crate::pg::report::Fallible;
use pgrx::pg_sys::Datum;
use traffic_control_core::base::time::as_millis;
use traffic_control_core::measure::usage::UsageReport;

pub fn usage(call: &Call) -> Fallible<Datum> {
    crate::call::ask_for_reports(call.segment)?;
    let (cpus, started) = (call.policy().settings.cpus, call.segment.created_at);
    let table = &call.segment.shared.usage;
    let report =
        UsageReport::read(|read| table.with(|usage| read(usage)), cpus, started, clock::now());
    let reader = Reader::new();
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
