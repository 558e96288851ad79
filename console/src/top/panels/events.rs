//! What was refused, stopped or warned of lately.

use super::{clock, join, owner, rule_for_query};
use crate::server::Row;
use crate::text;
use crate::top::style;
use crate::top::table::{Column, Entry, Table, plain, span};
use crate::top::watch::Watch;

/// Events that agree in these are one row, or a storm of refusals would hide all else.
const ALIKE: [&str; 6] = ["outcome", "budget", "key", "reason", "username", "query_id"];

pub fn table(watch: &Watch) -> Table {
    let mut groups: Vec<(&Row, usize)> = Vec::new();
    for event in watch.snapshot.rows("events") {
        let is_alike =
            |other: &Row| ALIKE.iter().all(|column| event.get(column) == other.get(column));
        match groups.iter_mut().find(|(newest, _)| is_alike(newest)) {
            Some((_, times)) => *times += 1,
            None => groups.push((event, 1)),
        }
    }
    let columns = vec![
        Column::left("EVENTS", 8),
        Column::left("", 9),
        Column::right("", 4).expendable(3),
        Column::left("BUDGET", 12).expendable(1),
        Column::left("REASON", 15).expendable(1),
        Column::left("USER", 9).expendable(4),
        Column::stretched(if groups.is_empty() { "" } else { "STATEMENT" }),
    ];
    let entries = groups.into_iter().map(|(row, times)| entry(watch, row, times)).collect();
    Table { columns, entries, if_empty: "None." }
}

fn entry(watch: &Watch, row: &Row, times: usize) -> Entry {
    let own_text = row.get("query").map(|_| text::one_line(&row.text("query")));
    let query = own_text.or_else(|| watch.query(&row.text("query_id")).map(str::to_owned));
    let budget = row.get("budget").map_or("(guard)".to_owned(), |_| row.text("budget"));
    let cells = vec![
        span(clock(row, "at"), style::FAINT),
        span(
            row.text("outcome"),
            if row.is("outcome", "warned") { style::HELD } else { style::BAD },
        ),
        span(if times > 1 { format!("×{times}") } else { String::new() }, style::FAINT),
        span(&budget, style::ACCENT),
        plain(row.text("reason")),
        plain(row.text("username")),
        plain(query.clone().unwrap_or_else(|| owner(row))),
    ];
    let numbers = row.number("value").zip(row.number("threshold"));
    let numbers = numbers
        .map(|(value, limit)| format!(": {} against {}", text::count(value), text::count(limit)));
    let cause = row.text("reason") + &numbers.unwrap_or_default();
    Entry {
        id: join(ALIKE.map(|column| row.text(column))),
        cells,
        detail: join([budget, row.text("key"), cause, owner(row), query.unwrap_or_default()]),
        rule: rule_for_query(row),
        budget: None,
    }
}
