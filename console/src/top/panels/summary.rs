//! The lines above the tables: which server, how busy, and its guards.

use super::clock;
use crate::text;
use crate::top::history::Series;
use crate::top::style;
use crate::top::table::{plain, span};
use crate::top::watch::Watch;
use ratatui::text::Line;

const GAUGE: usize = 20;

pub fn lines(watch: &Watch, sparkline: usize) -> Vec<Line<'static>> {
    [Some(server(watch)), Some(load(watch, sparkline)), guards(watch)]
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

/// Each guard that is not off, with the number of times that it has acted or warned.
fn guards(watch: &Watch) -> Option<Line<'static>> {
    let mut spans = Vec::new();
    for guard in watch.snapshot.rows("guards").iter().filter(|guard| !guard.is("mode", "off")) {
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
