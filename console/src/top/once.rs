//! One reading, printed for a ticket or for a script.

use super::panels::{Panel, summary, usage};
use super::snapshot::Snapshot;
use super::table::plain;
use super::watch::Watch;
use crate::server::scalar_text;
use crate::text::{is_unprintable, one_line};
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
        lines.extend(panel.table(watch, view).lines(WIDTH));
    }
    for line in lines {
        let line = line.to_string();
        writeln!(out, "{}", line.strip_prefix(' ').unwrap_or(&line).trim_end())?;
    }
    Ok(())
}

pub fn print_json(snapshot: Snapshot, out: &mut impl Write) -> Result<()> {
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
