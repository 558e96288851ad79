//! Who is using the server.

use super::{amount, budgets, join};
use crate::server::Row;
use crate::text;
use crate::top::conditions::Conditions;
use crate::top::history::Series;
use crate::top::style;
use crate::top::table::{Column, Entry, Table, plain, span};
use crate::top::watch::Watch;

pub struct Kind {
    /// As `usage.kind` has it.
    pub name: &'static str,
    pub one: &'static str,
    pub many: &'static str,
}

/// Narrowest first, so that the row selected at the start is the one that is safest to limit.
pub static KINDS: [Kind; 6] = [
    Kind { name: "query_id", one: "query", many: "queries" },
    Kind { name: "tag", one: "tag", many: "tags" },
    Kind { name: "application_name", one: "app", many: "applications" },
    Kind { name: "username", one: "user", many: "users" },
    Kind { name: "database", one: "db", many: "databases" },
    Kind { name: "remote_address", one: "from", many: "addresses" },
];
/// The others say little until there are several of them.
const ALWAYS_SHOWN: usize = 4;
/// A percentage of the server.
const AT_REST: f64 = 0.1;

#[derive(Clone, Copy)]
pub struct View {
    /// `None` is the heaviest of every kind.
    pub kind: Option<&'static Kind>,
    /// How many of those there is room for.
    pub rows: usize,
    /// Zero for none.
    pub sparkline: usize,
}

pub fn table(watch: &Watch, view: View) -> Table {
    let rows = match view.kind {
        Some(kind) => watch.heaviest(kind.name).into_iter().map(|row| (kind, row)).collect(),
        None => heaviest_of_each(watch, view.rows),
    };
    let shown = view.kind.map_or("all", |kind| kind.many);
    let (title, span) = match view.sparkline {
        0 => (String::new(), String::new()),
        width => (format!("‹ {shown} ›"), text::millis(1e3 * watch.history.span(width))),
    };
    let columns = vec![
        Column::left("USAGE", 5),
        Column::stretched(&title),
        Column::right("NOW", 5),
        Column::left(&format!("LAST {span}"), view.sparkline).expendable(1),
        Column::right("5MIN", 5),
        Column::right("PEAK", 5).expendable(4),
        Column::right("CALLS", 6).expendable(2),
        Column::right("WAL", 6).expendable(5),
        Column::right("READ", 6).expendable(5),
        Column::left(" THROTTLE", 10).expendable(1),
    ];
    let entries = rows.into_iter().map(|(kind, row)| entry(watch, kind, row, view)).collect();
    Table { columns, entries, if_empty: "Nothing in the last five minutes." }
}

/// Deals the room out to the kinds in turn, two at a time to queries. Throttled rows come first,
/// and those at rest last.
fn heaviest_of_each(watch: &Watch, room: usize) -> Vec<(&'static Kind, &Row)> {
    let mut dealt = Vec::new();
    for (order, kind) in KINDS.iter().enumerate() {
        let rows = watch.heaviest(kind.name);
        if order < ALWAYS_SHOWN || rows.len() > 1 {
            let turn = |rank: usize| if order == 0 { rank / 2 } else { rank };
            let late = usize::from(order >= ALWAYS_SHOWN);
            let ranked = rows.into_iter().enumerate();
            dealt.extend(ranked.map(|(rank, row)| {
                let is_at_rest = rank > 0 && watch.share_now(row) < Some(AT_REST);
                let is_throttled = !throttles(watch, row).is_empty();
                let turn = if is_throttled { (false, 0) } else { (is_at_rest, turn(rank) + late) };
                (turn, order, rank, kind, row)
            }));
        }
    }
    dealt.sort_by_key(|&(turn, order, ..)| (turn, order));
    dealt.truncate(room);
    dealt.sort_by_key(|&(_, order, rank, ..)| (order, rank));
    dealt.into_iter().map(|(.., kind, row)| (kind, row)).collect()
}

fn throttles<'a>(watch: &'a Watch, row: &Row) -> Vec<&'a Row> {
    Conditions::of_row(row).map(|rule| watch.throttles_on(&rule)).unwrap_or_default()
}

fn label(watch: &Watch, row: &Row) -> String {
    let value = row.text("value");
    match row.text("kind").as_str() {
        "query_id" => watch.query(&value).map_or(value, str::to_owned),
        "tag" => format!("{}={value}", row.text("key")),
        _ => value,
    }
}

fn entry(watch: &Watch, kind: &Kind, row: &Row, view: View) -> Entry {
    let now = watch.share_now(row);
    let load = style::load(now.unwrap_or_default());
    let limits: Vec<_> = throttles(watch, row).into_iter().flat_map(budgets::limits).collect();
    let label = label(watch, row);
    let cells = vec![
        span(kind.one, style::ACCENT),
        plain(&label),
        span(now.map(text::percent).unwrap_or_default(), load),
        span(watch.history.sparkline(&Series::of_usage(row), view.sparkline), load),
        amount(row, "server_share", text::percent),
        amount(row, "peak_server_share", text::percent),
        amount(row, "statements", text::count),
        amount(row, "wal_bytes", text::bytes),
        amount(row, "read_bytes", text::bytes),
        span(limits.first().map(|first| format!(" {first}")).unwrap_or_default(), style::HELD),
    ];
    let id =
        if kind.name == "query_id" { format!("id {}", row.text("value")) } else { String::new() };
    Entry {
        id: join(["kind", "key", "value"].map(|column| row.text(column))),
        cells,
        detail: join([label, limits.join(", "), id]),
        rule: row.get("rule").cloned(),
        budget: None,
    }
}
