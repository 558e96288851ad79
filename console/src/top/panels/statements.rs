//! The statements that are open now.

use super::{amount, join, owner, rule_for_query};
use crate::server::Row;
use crate::text;
use crate::top::table::{Column, Entry, Table, plain, span};
use crate::top::watch::Watch;
use crate::top::{style, trouble};
use std::collections::HashMap;

pub fn table(watch: &Watch) -> Table {
    let mut rows = open_statements(watch);
    let age = |row: &Row| row.number("age_ms").unwrap_or_default();
    rows.sort_by(|one, other| age(other).total_cmp(&age(one)));
    let columns = vec![
        Column::stretched(&format!("STATEMENTS ({})", rows.len())),
        Column::right("PID", 7).expendable(1),
        Column::left("USER", 9).expendable(2),
        Column::left("STATE", 7),
        Column::left("REASON", 15).expendable(3),
        Column::right("AGE", 6),
        Column::right("CPU", 6).expendable(1),
        Column::right("PAUSED", 6).expendable(4),
        Column::right("MEMORY", 6).expendable(5),
        Column::right("TEMP", 6).expendable(6),
        Column::right("WAL", 6).expendable(7),
    ];
    let entries = rows.iter().map(|row| entry(watch, row)).collect();
    Table { columns, entries, if_empty: "None is open." }
}

/// Those of `activity`, filled out from `pg_stat_activity`, which must do alone for 0.1.0's views.
pub fn open_statements(watch: &Watch) -> Vec<Row> {
    let connections = watch.snapshot.rows("connections").iter();
    if !watch.snapshot.has("activity") {
        return connections.filter(|row| row.is("state", "active")).cloned().collect();
    }
    let by_pid: HashMap<_, _> = connections.map(|row| (row.text("pid"), row)).collect();
    let filled_out = |statement: &Row| {
        let mut row = by_pid.get(&statement.text("pid")).copied().cloned().unwrap_or_default();
        row.0.extend(statement.0.clone().into_iter().filter(|(_, value)| !value.is_null()));
        row
    };
    // `activity` lacks a statement that waits for a lock while it is parsed, or that nothing governs.
    let is_unlisted = |row: &&Row| {
        row.is("state", "active") && watch.snapshot.process("activity", &row.text("pid")).is_none()
    };
    let unlisted = watch.snapshot.rows("connections").iter().filter(is_unlisted).cloned();
    watch.snapshot.rows("activity").iter().map(filled_out).chain(unlisted).collect()
}

fn entry(watch: &Watch, row: &Row) -> Entry {
    let own_text = text::one_line(&row.text("query"));
    let blockers = trouble::blockers_of(watch, &row.text("pid")).join(", ");
    let is_held = row.is("state", "queued") || row.is("state", "paused");
    let (state, reason, state_style) = match row.text("wait_event_type").as_str() {
        _ if !blockers.is_empty() => {
            ("waiting".to_owned(), format!("for pid {blockers}"), style::BAD)
        }
        _ if is_held => (row.text("state"), row.text("reason"), style::HELD),
        "Lock" => ("waiting".to_owned(), format!("{} lock", row.text("wait_event")), style::BAD),
        "Extension" if row.is("state", "active") => {
            ("waiting".to_owned(), String::new(), style::HELD)
        }
        _ => ("running".to_owned(), String::new(), style::GOOD),
    };
    let cells = vec![
        plain(&own_text),
        span(row.text("pid"), style::FAINT),
        plain(row.text("username")),
        span(state, state_style),
        span(&reason, state_style),
        amount(row, "age_ms", text::millis),
        amount(row, "cpu_ms", text::millis),
        amount(row, "paused_ms", text::millis),
        amount(row, "memory_bytes", text::bytes),
        amount(row, "temp_bytes", text::bytes),
        amount(row, "wal_bytes", text::bytes),
    ];
    let detail = join([owner(row), row.text("budgets"), reason, own_text]);
    Entry { id: row.text("pid"), cells, detail, rule: rule_for_query(row), budget: None }
}
