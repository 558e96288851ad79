//! What each budget limits, and what it is doing.

use super::{counter, join};
use crate::server::{Row, scalar_text};
use crate::text;
use crate::top::conditions::Conditions;
use crate::top::history::Series;
use crate::top::style;
use crate::top::table::{Column, Entry, Table, plain, span};
use crate::top::watch::Watch;
use serde_json::Value;

/// Each limit's key, and how to say it with its value in place of `_`.
const LIMITS: [(&str, &str); 17] = [
    ("priority", "_"),
    ("server_share", "_% CPU"),
    ("max_concurrency", "_ at once"),
    ("per_query_limit", "_ a query"),
    ("wal_rate", "WAL _/s"),
    ("read_rate", "read _/s"),
    ("max_memory", "memory _"),
    ("max_temp", "temp _"),
    ("max_blocking", "blocking _"),
    ("max_connections", "_ connections"),
    ("max_transaction_age", "transactions _"),
    ("thresholds", "_"),
    ("session_throttle", "_"),
    ("reject_percent", "reject _%"),
    ("max_wait", "queue _"),
    ("cancel_after", "stop at _"),
    ("measure", "by _ time"),
];
/// The keys for which this value is no limit.
const DEFAULTS: [(&str, &str); 4] =
    [("reject_percent", "0"), ("max_wait", "0ms"), ("cancel_after", "0ms"), ("measure", "cpu")];
const SIZES: [&str; 4] = ["wal_rate", "read_rate", "max_memory", "max_temp"];

/// Its limits, each in a few words.
pub fn limits(budget: &Row) -> Vec<String> {
    let said = LIMITS.into_iter().filter_map(|(key, words)| {
        let value = limit(budget, key)?;
        let is_limit = !value.is_empty() && !DEFAULTS.contains(&(key, &value));
        is_limit.then(|| words.replace('_', &value))
    });
    said.collect()
}

/// A column has the name of its key, followed by its unit if it has one.
fn limit(budget: &Row, key: &str) -> Option<String> {
    let is_its = |column: &&String| column.starts_with(key) && *column != "max_waiting";
    let column = budget.0.keys().find(is_its)?;
    Some(match (budget.get(column)?, budget.number(column)) {
        (_, Some(number)) if column.ends_with("_ms") => text::millis(number),
        (_, Some(number)) if SIZES.contains(&key) => text::bytes(number),
        (Value::Object(members), _) if key == "session_throttle" => {
            format!("{}/s a connection", scalar_text(members.get("max_qps")?))
        }
        (Value::Object(members), _) => members.keys().cloned().collect::<Vec<_>>().join(", "),
        (value, _) => scalar_text(value),
    })
}

pub fn table(watch: &Watch) -> Table {
    let mut budgets: Vec<_> = watch.snapshot.rows("budgets").iter().collect();
    let is_throttle = |row: &Row| watch.rules_of(&row.text("name")).next().is_some();
    let has_held = |row: &Row| {
        let counters = ["waiting", "paused", "refused", "cancelled", "warned"];
        counters.iter().any(|column| row.number(column) > Some(0.0))
    };
    budgets.sort_by_cached_key(|row| (!is_throttle(row), !has_held(row)));
    let longest = budgets.iter().map(|row| plain(row.text("name")).width()).max();
    let columns = vec![
        Column::left("BUDGETS", longest.unwrap_or_default().clamp(7, 20)),
        Column::stretched("LIMITS"),
        Column::right("NOW", 5).expendable(4),
        Column::right("RUN", 4),
        Column::right("QUEUE", 5),
        Column::right("PAUSE", 5).expendable(1),
        Column::right("REFUSE", 6),
        Column::right("STOP", 5).expendable(2),
        Column::right("WARN", 5).expendable(5),
        Column::right("ADMIT", 6).expendable(6),
    ];
    let entries = budgets.into_iter().map(|row| entry(watch, row)).collect();
    Table { columns, entries, if_empty: "None." }
}

fn entry(watch: &Watch, row: &Row) -> Entry {
    let name = row.text("name");
    let rules: Vec<_> = watch.rules_of(&name).collect();
    let has_lapsed = !rules.is_empty() && !rules.iter().any(|rule| rule.is_true("active"));
    let mode = match row.text("mode").as_str() {
        _ if has_lapsed => "expired: ".to_owned(),
        "enforce" => String::new(),
        other => format!("{other}: "),
    };
    let limits_style = if mode.is_empty() { Default::default() } else { style::FAINT };
    let limits = mode + &limits(row).join(", ");
    let now = watch.history.share_now(&Series::Budget(name.clone()));
    let cells = vec![
        span(&name, if row.get("problem").is_some() { style::BAD } else { style::ACCENT }),
        span(&limits, limits_style),
        span(now.map(text::percent).unwrap_or_default(), style::load(now.unwrap_or_default())),
        counter(&without_paused(watch, row), "running", style::GOOD),
        counter(row, "waiting", style::HELD),
        counter(row, "paused", style::HELD),
        counter(row, "refused", style::BAD),
        counter(row, "cancelled", style::BAD),
        counter(row, "warned", style::HELD),
        counter(row, "admitted", Default::default()),
    ];
    let origin = format!("from {}", row.text("source"));
    let about = [name.clone(), row.text("problem"), limits, row.text("description"), origin];
    let detail = join(about.into_iter().chain(rules.into_iter().map(describe_rule)));
    Entry { id: name.clone(), cells, detail, rule: None, budget: Some(name) }
}

/// The view's `running` counts slots, and a paused statement keeps its slot.
fn without_paused(watch: &Watch, budget: &Row) -> Row {
    let is_its = |row: &&Row| {
        let names = row.get("budgets").and_then(Value::as_array);
        row.is("state", "paused")
            && names.is_some_and(|names| names.iter().any(|name| Some(name) == budget.get("name")))
    };
    let paused = watch.snapshot.rows("activity").iter().filter(is_its).count() as f64;
    let running = budget.number("running").map(|slots| (slots - paused).max(0.0));
    Row([("running".to_owned(), running.into())].into_iter().collect())
}

pub fn describe_rule(rule: &Row) -> String {
    let conditions = Conditions::of_row(rule).unwrap_or_default();
    let minute: String = rule.text("expires_at").chars().take("2000-01-01T00:00".len()).collect();
    match minute.as_str() {
        "" => format!("{conditions} for good"),
        _ => format!("{conditions} until {}", minute.replace('T', " ")),
    }
}
