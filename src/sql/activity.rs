//! The `activity` view.

use crate::call::ask_for_reports;
use crate::call::{Call, row};
use crate::pg::process;
use crate::pg::report::Fallible;
use pgrx::pg_sys::Datum;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::time::as_millis;
use traffic_control_core::guards::cpu;
use traffic_control_core::measure::activity::Activity;
use traffic_control_core::measure::resources::Resource;
use traffic_control_core::policy::config::Mode;
use traffic_control_core::policy::{GuardName, Policy};

pub fn activity(call: &Call) -> Fallible<Datum> {
    ask_for_reports(call.segment)?;
    let (policy, processes) = (call.policy(), (0..).zip(call.segment.shared.processes));
    let mut rows = Vec::new();
    for (id, process) in processes.filter(|(_, it)| it.since.load(Relaxed) != 0) {
        let mut row =
            process.open_activity().map_or(row! { state: "running" }, |it| describe(it, &policy));
        row.extend(row! { pid: process::pid_of(id) });
        rows.push((id, row));
    }
    crate::guards::add_to_activity(&mut rows);
    call.return_rows(rows.into_iter().map(|(_, row)| row))
}

fn describe(activity: &Activity, policy: &Policy) -> crate::call::Row {
    let names =
        activity.budgets().filter_map(|(id, _)| Some(&policy.budget_with_id(id)?.spec.name));
    let quoted =
        names.map(|name| format!("\"{}\"", name.replace('\\', "\\\\").replace('"', "\\\"")));
    // It may be read while it is written.
    let tags: Option<serde_json::Value> = serde_json::from_str(&activity.tags.load()).ok();
    let guard = if activity.is_guarded.load(Relaxed) {
        policy.settings.protect.mode(GuardName::Cpu)
    } else {
        Mode::Off
    };
    let used = activity.used.load();
    row! {
        username: activity.username.load(),
        database: activity.database.load(),
        application_name: activity.application_name.load(),
        query_id: Some(activity.query_id.load(Relaxed)).filter(|&id| id != 0),
        tags: tags,
        budgets: format!("{{{}}}", quoted.collect::<Vec<_>>().join(",")),
        priority: cpu::priority(activity.priority(), guard).map(|it| it.name()),
        state: <&str>::from(activity.state()),
        reason: Some(activity.reason.load()).filter(|it| !it.is_empty()),
        cpu_ms: as_millis(used[Resource::Cpu]),
        paused_ms: as_millis(activity.paused.load(Relaxed)),
        wal_bytes: used[Resource::Wal],
        read_bytes: used[Resource::Read],
    }
}
