//! What the console says of a server, as tables and lines.

pub mod budgets;
pub mod events;
pub mod pools;
pub mod statements;
pub mod summary;
pub mod trouble;
pub mod usage;

use super::style;
use super::table::{Table, plain, span};
use super::watch::Watch;
use crate::server::{Row, scalar_text};
use crate::text;
use ratatui::style::Style;
use ratatui::text::Span;
use serde_json::{Value, json};

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Panel {
    Trouble,
    #[default]
    Usage,
    Budgets,
    Statements,
    Events,
    Pools,
}

impl Panel {
    pub const ALL: [Self; 6] =
        [Self::Trouble, Self::Usage, Self::Budgets, Self::Statements, Self::Events, Self::Pools];

    pub fn table(self, watch: &Watch, usage: usage::View) -> Table {
        match self {
            Self::Trouble => trouble::table(watch),
            Self::Pools => pools::table(watch),
            Self::Usage => usage::table(watch, usage),
            Self::Budgets => budgets::table(watch),
            Self::Statements => statements::table(watch),
            Self::Events => events::table(watch),
        }
    }
}

/// Blank for a zero, so that the eye finds the rest.
fn amount(row: &Row, column: &str, format: fn(f64) -> String) -> Span<'static> {
    plain(row.number(column).filter(|&value| value > 0.0).map(format).unwrap_or_default())
}

/// Blank only if the server does not count it.
fn counter(row: &Row, column: &str, if_any: Style) -> Span<'static> {
    let cell = |value| span(text::count(value), if value > 0.0 { if_any } else { style::FAINT });
    row.number(column).map(cell).unwrap_or_default()
}

/// The time of day in a timestamp of the server's.
fn clock(row: &Row, column: &str) -> String {
    row.text(column).chars().skip("2000-01-01T".len()).take("00:00:00".len()).collect()
}

fn rule_for_query(row: &Row) -> Option<Value> {
    row.get("query_id").map(|id| json!({ "query_id": scalar_text(id) }))
}

/// The columns that say whose statement it is.
fn owner(row: &Row) -> String {
    let names = [("user", "username"), ("app", "application_name"), ("database", "database")];
    let names = names.into_iter().map(|(label, column)| (label, row.text(column)));
    let mut parts: Vec<_> = names
        .filter(|(_, name)| !name.is_empty())
        .map(|(label, name)| format!("{label} {name}"))
        .collect();
    let tags = row.get("tags").and_then(Value::as_object).into_iter().flatten();
    parts.extend(tags.map(|(key, value)| format!("{key}={}", scalar_text(value))));
    parts.join(", ")
}

/// Leaves out the parts that are empty.
fn join(parts: impl IntoIterator<Item = String>) -> String {
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" · ")
}
