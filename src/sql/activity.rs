//! The `activity` view.

use super::call::{Call, row};
use crate::pg::report::Fallible;
use crate::pg::system::System;
use crate::pg::{checkpoint, clock, process, sleep};
use pgrx::pg_sys::Datum;
use std::cell::LazyCell;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::holdings::statements::{self, Listing, Statement};
use traffic_control_core::policy::Policy;
use traffic_control_core::resources::Resource;
use traffic_control_core::shared::activity::Activity;
use traffic_control_core::time::{MILLISECOND, as_millis};

/// How often a statement that has had no checkpoint yet is asked for one, a millisecond apart.
const TRIES: usize = 20;

pub fn activity(call: &Call) -> Fallible<Datum> {
    let processes = (0..).zip(call.segment.shared.processes);
    let mut open: Vec<_> = processes.map(|(id, it)| (id, it, it.since.load(Relaxed))).collect();
    for _ in 0..TRIES {
        open.retain(|(_, it, since)| *since != 0 && it.since.load(Relaxed) == *since);
        let silent = open.iter().filter(|(_, it, _)| it.open_activity().is_none());
        if silent.map(|&(id, ..)| checkpoint::prod(id)).count() == 0 {
            break;
        }
        sleep::until(clock::now() + MILLISECOND)?;
    }
    let policy = call.policy();
    let holders = statements::all(call.segment.shared.processes, &System);
    let files = LazyCell::new(|| Listing::take(&System));
    call.return_rows(open.into_iter().map(|(id, it, _)| {
        let mut row =
            it.open_activity().map_or(row! { state: "running" }, |it| describe(it, &policy));
        if let Some((reason, blockers)) = it.transaction.aside.read() {
            let pids = blockers.iter().map(i32::to_string).collect::<Vec<_>>().join(",");
            row.retain(|(column, _)| !["state", "reason"].contains(column));
            row.extend(row! { state: "stepped_aside", reason: reason, blocked_by: format!("{{{pids}}}") });
        }
        row.extend(row! { pid: process::pid_of(id) });
        let holder = holders.iter().find(|it| it.leader == id && it.is_open);
        row.extend(row! {
            memory_bytes: holder.inspect(|it| it.measure_memory(&System)).map_or(0, Statement::memory),
            temp_bytes: holder.map_or(0, |it| it.temp(&files, &System)),
        });
        row
    }))
}

fn describe(activity: &Activity, policy: &Policy) -> super::call::Row {
    let names =
        activity.budgets().filter_map(|(id, _)| Some(&policy.budget_with_id(id)?.spec.name));
    let quoted =
        names.map(|name| format!("\"{}\"", name.replace('\\', "\\\\").replace('"', "\\\"")));
    // It may be read while it is written.
    let tags: Option<serde_json::Value> = serde_json::from_str(&activity.tags.load()).ok();
    let used = activity.used.load();
    row! {
        username: activity.username.load(),
        database: activity.database.load(),
        application_name: activity.application_name.load(),
        query_id: Some(activity.query_id.load(Relaxed)).filter(|&id| id != 0),
        tags: tags,
        budgets: format!("{{{}}}", quoted.collect::<Vec<_>>().join(",")),
        priority: activity.priority().map(|it| it.name()),
        state: activity.state().name(),
        reason: Some(activity.reason.load()).filter(|it| !it.is_empty()),
        cpu_ms: as_millis(used[Resource::Cpu]),
        paused_ms: as_millis(activity.paused.load(Relaxed)),
        wal_bytes: used[Resource::Wal],
        read_bytes: used[Resource::Read],
    }
}
