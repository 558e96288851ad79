//! The lines above the tables: which server, how busy, and its guards.

use super::{clock, statements};
use crate::server::Row;
use crate::text;
use crate::top::history::Series;
use crate::top::table::{plain, span};
use crate::top::watch::Watch;
use crate::top::{style, trouble};
use ratatui::text::Line;

const GAUGE: usize = 20;

pub fn lines(watch: &Watch, sparkline: usize) -> Vec<Line<'static>> {
    [Some(server(watch)), Some(load(watch, sparkline)), guards(watch), sessions(watch)]
        .into_iter()
        .flatten()
        .collect()
}

fn server(watch: &Watch) -> Line<'static> {
    let server = &watch.snapshot.server;
    let role = if server.is_true("standby") { "standby" } else { "primary" };
    Line::from(vec![
        span(" traffic-control ", style::KEY),
        span(format!(" {} ", clock(server, "at")), style::FAINT),
        plain(format!(" {role} ")),
        span(format!(" {}", watch.snapshot.address), style::STRONG),
    ])
}

fn load(watch: &Watch, sparkline: usize) -> Line<'static> {
    let share = watch.total_now();
    let load = style::load(share.unwrap_or_default());
    let cpus = watch.snapshot.status().number("cpus").unwrap_or_default();
    let filled = (share.unwrap_or_default() / 100.0 * GAUGE as f64).round() as usize;
    Line::from(vec![
        plain(" CPU     "),
        span("━".repeat(filled), load),
        span("─".repeat(GAUGE - filled), style::FAINT),
        span(format!(" {:>4}", share.map_or("?".to_owned(), text::percent)), load),
        plain(format!(" of {}  ", text::count(cpus))),
        span(watch.history.sparkline(&Series::Server, sparkline).trim_start(), load),
    ])
}

/// Shown only while some are held, when a calm CPU may hide an application that is down.
fn sessions(watch: &Watch) -> Option<Line<'static>> {
    let open = statements::open_statements(watch);
    let count = |is: &dyn Fn(&Row) -> bool| open.iter().filter(|row| is(row)).count();
    let [paused, queued] = ["paused", "queued"].map(|state| count(&|row| row.is("state", state)));
    let locked = count(&|row| row.is("wait_event_type", "Lock"));
    let idle =
        watch.snapshot.rows("connections").iter().filter(|row| trouble::is_idle(row)).count();
    let running = open.len().saturating_sub(paused + queued + locked);
    let held = [
        (paused, "paused"),
        (queued, "queued"),
        (locked, "wait for locks"),
        (idle, "idle in a transaction"),
    ];
    let held = held
        .into_iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, state)| span(format!("  {count} {state}"), style::HELD));
    let start = [plain(" Clients"), span(format!(" {running} running"), style::GOOD)];
    (paused + queued + locked > 0).then(|| start.into_iter().chain(held).collect())
}

/// Each guard that is not off, with the number of times that it has acted or warned.
fn guards(watch: &Watch) -> Option<Line<'static>> {
    let mut spans = Vec::new();
    let mut guards: Vec<_> =
        watch.snapshot.rows("guards").iter().filter(|guard| !guard.is("mode", "off")).collect();
    // All ten do not fit a narrow screen, so those that have done something come first.
    guards.sort_by_key(|guard| guard.get("last_at").is_none());
    for guard in guards {
        let only_warns = guard.is("mode", "warn");
        let times = guard.number(if only_warns { "warned" } else { "actions" }).unwrap_or_default();
        let name = guard.text("guard") + if only_warns { " (warn)" } else { "" };
        spans.push(span(format!("  {name} "), if only_warns { style::FAINT } else { style::GOOD }));
        spans.push(span(text::count(times), if times > 0.0 { style::HELD } else { style::FAINT }));
    }
    if spans.is_empty() {
        spans.push(span("  off: traffic_control.protect turns them on", style::FAINT));
    }
    spans.insert(0, plain(" Guards"));
    watch.snapshot.has("guards").then(|| spans.into())
}
