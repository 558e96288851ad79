//! One reading, printed for a ticket or for a script.

use super::panels::{Panel, summary, usage};
use super::pools;
use super::snapshot::Snapshot;
use super::table::plain;
use super::watch::Watch;
use crate::server::scalar_text;
use crate::text::{is_unprintable, one_line, printable, wrap};
use anyhow::Result;
use ratatui::text::Line;
use serde_json::json;
use std::io::Write;

const WIDTH: usize = 132;
const USAGE_ROWS: usize = 30;

pub fn print_text(watch: &Watch, out: &mut impl Write) -> Result<()> {
    let mut lines = summary::lines(watch, 0);
    let alerts = watch.snapshot.alerts().into_iter();
    lines.extend(alerts.map(|alert| Line::from(plain(format!(" {}", one_line(&alert))))));
    for panel in Panel::ALL {
        let view = usage::View { kind: None, rows: USAGE_ROWS, sparkline: 0 };
        lines.push(Line::default());
        match panel {
            Panel::Trouble => lines.extend(troubles(watch)),
            _ => lines.extend(panel.table(watch, view).lines(WIDTH)),
        }
    }
    for line in lines {
        let line = line.to_string();
        writeln!(out, "{}", line.strip_prefix(' ').unwrap_or(&line).trim_end())?;
    }
    Ok(())
}

/// Wrapped and not cut, since there is no row to select for the rest.
fn troubles(watch: &Watch) -> Vec<Line<'static>> {
    let mut lines =
        vec![Line::from(if watch.troubles.is_empty() { "TROUBLE: none" } else { "TROUBLE" })];
    for trouble in &watch.troubles {
        let text = format!(
            "{}: {} {}",
            trouble.kind,
            trouble.summary,
            trouble.advice.as_deref().unwrap_or_default()
        );
        lines.extend(wrap(&printable(&text), WIDTH).into_iter().map(Line::from));
    }
    lines
}

pub fn print_json(mut snapshot: Snapshot, out: &mut impl Write) -> Result<()> {
    let pools = pools::all(&snapshot).to_vec();
    snapshot.views.insert("pools".to_owned(), pools);
    snapshot.views.remove("pools_from_activity");
    let mut document = json!({
        "server": snapshot.address,
        "at": snapshot.server.get("at"),
        "standby": snapshot.server.get("standby"),
        "status": snapshot.status(),
        "alerts": snapshot.alerts(),
    });
    for (name, mut rows) in snapshot.views {
        // Many readers of JSON would round it to 53 bits.
        let ids = rows.iter_mut().filter_map(|row| row.0.get_mut("query_id"));
        ids.filter(|id| id.is_number()).for_each(|id| *id = scalar_text(id).into());
        // The text in `pg_stat_activity` has literals, which do not belong in a script's logs.
        if name != "connections" && name != "status" {
            document[name] = json!(rows);
        }
    }
    // JSON escapes only the ASCII control characters by itself.
    let mut line = String::new();
    for c in document.to_string().chars() {
        match c {
            _ if is_unprintable(c) => line += &format!("\\u{:04x}", u32::from(c)),
            _ => line.push(c),
        }
    }
    Ok(writeln!(out, "{line}")?)
}
