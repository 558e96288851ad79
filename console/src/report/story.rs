//! Turns a record into a report: the timeline, and each incident's culprit, victims and remedy.

use super::document::{Block, Chart, Layer, Mark, sessions};
use super::record::{Incident, MAX_LISTED, Record, seconds};
use crate::server::Row;
use crate::text::{self, one_line, plural};
use serde_json::Value;

const HEAVIEST: usize = 5;
const VICTIMS: usize = 5;
/// A query that ran less often than this, each second, has no usual rate to fall from.
const FREQUENT: f64 = 0.2;
/// Fewer mean sessions than this are not worth a mention.
const NOTABLE: f64 = 0.1;
/// Warnings ahead of time, and crashes, which say nothing of how other queries fared meanwhile.
const WITHOUT_VICTIMS: [&str; 2] = ["wraparound", "crash"];

pub fn tell(record: &Record) -> Vec<Block> {
    let [since, until, zone] = ["since_text", "until_text", "zone"].map(|it| record.range.text(it));
    let mut blocks = vec![
        Block::Title(format!("What happened on {}", record.server)),
        Block::Paragraph(format!("From {since} to {until} {zone}. {}", overview(record))),
    ];
    for (by, rows) in [("wait", &record.by_wait), ("query", &record.by_query)] {
        if !rows.is_empty() {
            blocks.extend([
                Block::Heading(format!("Sessions by {by}")),
                Block::Chart(chart(record, rows)),
            ]);
        }
    }
    blocks.extend(timeline(record));
    blocks.extend(record.incidents.iter().flat_map(incident));
    blocks.extend(record.heaviest.iter().flat_map(|(by, rows)| heaviest(record, by, rows)));
    blocks
}

fn overview(record: &Record) -> String {
    let kind = |row: &Row| {
        format!(
            "{} {} ({})",
            row.text("incidents"),
            row.text("kind"),
            length(row.number("seconds"))
        )
    };
    let total = record.kinds.iter().map(|row| seconds(row, "incidents") as usize).sum();
    let mut said = match total {
        0 => "No incident.".to_owned(),
        _ => format!(
            "{}: {}.",
            plural(total, "incident", "incidents"),
            list(record.kinds.iter().map(kind))
        ),
    };
    if total > MAX_LISTED || record.changes.len() == MAX_LISTED {
        said += &format!(" Only the last {MAX_LISTED} incidents and changes are listed.");
    }
    if !record.warning_guards.is_empty() {
        let guards = list(record.warning_guards.iter().map(|row| row.text("guard")));
        said += &format!(
            " These guards only warn at present, so their incidents say what they would have done: {guards}."
        );
    }
    if record.heaviest.iter().all(|(_, rows)| rows.is_empty()) {
        said +=
            " No session was recorded. If that is unexpected, check traffic_control.history_size.";
    }
    said
}

fn chart(record: &Record, rows: &[Row]) -> Chart {
    let place = |row: &Row, column| {
        let since_origin = row.number(column).unwrap_or_default() - record.origin as f64;
        (since_origin / record.step as f64).clamp(0.0, record.times.len() as f64)
    };
    let layer = |rows: &[Row]| {
        let mut sessions = vec![0.0; record.times.len()];
        for row in rows {
            if let Some(step) = sessions.get_mut(place(row, "since") as usize) {
                *step += row.number("sessions").unwrap_or_default();
            }
        }
        Layer {
            name: rows[0]
                .get("rank")
                .map_or("other".to_owned(), |_| one_line(&rows[0].text("name"))),
            sessions,
        }
    };
    let incidents = record.incidents.iter().map(|Incident { row, .. }| Mark {
        from: place(row, "since"),
        to: place(row, "until"),
        incident: Some(row.text("id")),
        text: row.text("summary"),
    });
    let changes = record.changes.iter().map(|row| Mark {
        from: place(row, "since"),
        to: place(row, "since"),
        incident: None,
        text: change(row),
    });
    Chart {
        times: record.times.clone(),
        layers: rows
            .chunk_by(|one, other| one.get("rank") == other.get("rank"))
            .map(layer)
            .collect(),
        marks: incidents.chain(changes).collect(),
    }
}

fn change(row: &Row) -> String {
    let by = row.get("username").map(|_| format!(" By {}.", row.text("username")));
    row.text("detail") + &by.unwrap_or_default()
}

fn timeline(record: &Record) -> Vec<Block> {
    let incidents = record.incidents.iter().map(|Incident { row, .. }| {
        (
            row,
            format!("incident {}", row.text("id")),
            format!("{}, {}", row.text("kind"), duration(row)),
        )
    });
    let changes = record.changes.iter().rev().map(|row| (row, row.text("what"), change(row)));
    let mut entries: Vec<_> = incidents.chain(changes).collect();
    let at = |row: &Row| row.number("since").unwrap_or_default();
    entries.sort_by(|one, other| at(one.0).total_cmp(&at(other.0)));
    let cells =
        entries.into_iter().map(|(row, what, text)| vec![row.text("since_text"), what, text]);
    section("Timeline", vec!["Time", "What", "Detail"], cells.collect())
}

fn duration(row: &Row) -> String {
    let length =
        length(row.number("until").zip(row.number("since")).map(|(until, since)| until - since));
    if row.get("ended").is_some() {
        format!("for {length}")
    } else {
        format!("still open after {length}")
    }
}

fn length(seconds: Option<f64>) -> String {
    text::millis(1e3 * seconds.unwrap_or_default())
}

fn incident(Incident { row, queries }: &Incident) -> [Block; 2] {
    let labels = [("user", "username"), ("application", "application_name"), ("pid", "pid")];
    let known = labels.into_iter().filter(|(_, column)| !row.text(column).is_empty());
    let mut facts = vec![
        ("What", row.text("summary")),
        ("Culprit", list(known.map(|(label, column)| format!("{label} {}", row.text(column))))),
        ("Query", one_line(&row.text("query"))),
        ("Rule", row.text("rule")),
    ];
    if !WITHOUT_VICTIMS.contains(&row.text("kind").as_str()) {
        let culprit =
            row.get("rule").and_then(|rule| rule.get("query_id")).map(crate::server::scalar_text);
        let others = queries.iter().flatten().filter(|query| Some(query.text("value")) != culprit);
        let victims: Vec<_> = others.filter_map(harm).collect();
        facts.extend(victims.iter().take(VICTIMS).map(|harm| ("Harmed", harm.clone())));
        if victims.len() > VICTIMS {
            facts.push(("Harmed", format!("and {} more", victims.len() - VICTIMS)));
        } else if victims.is_empty() && queries.is_some() {
            facts.push((
                "Harmed",
                "History shows no other query that fell off, waited or failed.".to_owned(),
            ));
        }
    }
    facts.extend([("Done", row.text("action")), ("Next", row.text("advice"))]);
    facts.retain(|(_, text)| !text.is_empty());
    let [id, kind, started] = ["id", "kind", "since_text"].map(|column| row.text(column));
    let title = format!("Incident {id}: {kind}, from {started}, {}", duration(row));
    [Block::Incident(id, title), Block::Facts(facts)]
}

/// How a query fared during an incident, if that was badly.
fn harm(query: &Row) -> Option<String> {
    let figure = |column| query.number(column).unwrap_or_default();
    let (rate, usual) = (figure("rate"), figure("usual_rate"));
    let mut harms = Vec::new();
    if usual >= FREQUENT && rate < usual / 2.0 {
        harms.push(format!("fell from {} to {} a second", text::count(usual), text::count(rate)));
    }
    let is_harm = |wait: &str| wait.starts_with("Lock:") || wait.starts_with("TrafficControl:");
    let held = waits(query).into_iter().filter(|&(wait, mean)| is_harm(wait) && mean >= NOTABLE);
    harms.extend(held.map(|(wait, mean)| format!("had {} sessions in {wait}", sessions(mean))));
    let failed = ["refused", "stopped"].into_iter().filter(|how| figure(how) > 0.0);
    harms.extend(failed.map(|how| format!("had {} {how}", text::count(figure(how)))));
    (!harms.is_empty()).then(|| format!("{}: {}", name(query), list(harms.into_iter())))
}

/// The longest first.
fn waits(row: &Row) -> Vec<(&str, f64)> {
    let all = row.get("waits").and_then(Value::as_object).into_iter().flatten();
    let mut waits: Vec<_> =
        all.filter_map(|(wait, mean)| Some((wait.as_str(), mean.as_f64()?))).collect();
    waits.sort_by(|one, other| other.1.total_cmp(&one.1));
    waits
}

fn name(row: &Row) -> String {
    row.get("query").map_or_else(|| row.text("value"), |_| one_line(&row.text("query")))
}

fn heaviest(record: &Record, by: &str, rows: &[Row]) -> Vec<Block> {
    let (title, column) = match by {
        "query_id" => ("Heaviest queries", "Query"),
        "tag" => ("Heaviest tags", "Tag"),
        "application_name" => ("Heaviest applications", "Application"),
        "username" => ("Heaviest users", "User"),
        _ => ("Sessions that kept others waiting for locks", "Blocker"),
    };
    let users =
        record.heaviest.iter().filter(|(by, _)| *by == "username").flat_map(|(_, rows)| rows);
    let mut rows: Vec<_> = rows.iter().filter(|row| row.get("value").is_some()).collect();
    rows.sort_by_cached_key(|row| {
        by == "tag" && row.covers(users.clone(), ["statements", "cpu_ms"])
    });
    let cells = |row: &Row| {
        let amount = |column, format: fn(f64) -> String| {
            row.number(column).filter(|&it| it > 0.0).map(format).unwrap_or_default()
        };
        vec![
            sessions(row.number("sessions").unwrap_or_default()),
            amount("peak_sessions", text::count),
            amount("statements", text::count),
            amount("cpu_ms", text::millis),
            amount("refused", text::count),
            amount("stopped", text::count),
            waits(row).first().map(|(wait, _)| (*wait).to_owned()).unwrap_or_default(),
            if by == "blocker" {
                format!("pid {}: {}", row.text("value"), one_line(&row.text("query")))
            } else {
                name(row)
            },
        ]
    };
    let columns = vec!["Sessions", "Peak", "Calls", "CPU", "Refused", "Stopped", "Mostly", column];
    section(title, columns, rows.into_iter().take(HEAVIEST).map(cells).collect())
}

/// Leaves out columns that are empty, and the whole if it has no row.
fn section(title: &str, mut columns: Vec<&'static str>, mut rows: Vec<Vec<String>>) -> Vec<Block> {
    if rows.is_empty() {
        return Vec::new();
    }
    for at in (0..columns.len() - 1).rev() {
        if rows.iter().all(|row| row[at].is_empty()) {
            columns.remove(at);
            rows.iter_mut().for_each(|row| drop(row.remove(at)));
        }
    }
    vec![Block::Heading(title.to_owned()), Block::Table(columns, rows)]
}

fn list(parts: impl Iterator<Item = String>) -> String {
    parts.collect::<Vec<_>>().join(", ")
}
