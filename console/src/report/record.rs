//! Reads the part of a server's history that a report covers.

use super::Options;
use crate::server::{Connection, Row, query, rows};
use anyhow::{Context, Result, bail};

/// The lengths that a chart's step may have, in seconds.
const STEPS: [i64; 15] = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 1200, 1800, 3600, 10_800, 21_600];
const DAY: i64 = 86_400;
/// A chart adds up the values after so many.
const LAYERS: usize = 7;
/// Only the newest are listed.
pub const MAX_LISTED: usize = 200;
/// Each takes two more readings of history, so only the longest incidents get them.
const MAX_COMPARED: usize = 20;
/// An incident is compared with as long a time just before it, within these seconds.
const BASELINE: (i64, i64) = (10, 300);

const ACCESS: &str = "
    SELECT coalesce(to_json(has_function_privilege(p.oid, 'EXECUTE')), 'null')
    FROM (SELECT) one LEFT JOIN pg_proc p
      ON proname = 'history' AND pronamespace = to_regnamespace('traffic_control')";

pub struct Record {
    pub server: String,
    /// `since` and `until` in Unix seconds, and as text in `since_text`, `until_text` and `zone`.
    pub range: Row,
    /// The charts' first step, and its length, in seconds.
    pub origin: i64,
    pub step: i64,
    pub times: Vec<String>,
    pub by_wait: Vec<Row>,
    pub by_query: Vec<Row>,
    /// The totals of the range, for each `by`.
    pub heaviest: Vec<(&'static str, Vec<Row>)>,
    pub incidents: Vec<Incident>,
    /// For each kind, of all incidents in the range: `kind`, `incidents` and `seconds`.
    pub kinds: Vec<Row>,
    pub changes: Vec<Row>,
    /// The guards that only warn at present.
    pub warning_guards: Vec<Row>,
}

pub struct Incident {
    pub row: Row,
    /// Each query's `rate` during it and its `usual_rate`, with its other figures.
    pub queries: Option<Vec<Row>>,
}

impl Record {
    pub fn read(connection: &Connection, options: &Options, most_steps: i64) -> Result<Self> {
        let server = connection.address();
        match query(connection, ACCESS)? {
            None => bail!(
                "{server} has no history, which needs version 0.3 of the extension.\n\
                 Run CREATE EXTENSION traffic_control, or ALTER EXTENSION traffic_control UPDATE."
            ),
            Some(false) => {
                bail!("{server} may not read the history.\nGrant pg_monitor to this user.")
            }
            Some(true) => {}
        }
        let range = range(connection, options)?;
        let [since, until] = ["since", "until"].map(|end| seconds(&range, end));
        if since >= until {
            bail!(
                "the start, {}, is not before the end, {}",
                range.text("since_text"),
                range.text("until_text")
            );
        }
        // One step is lost to starting at a round time.
        let least = (until - since) / (most_steps - 1) + 1;
        let step = STEPS
            .into_iter()
            .find(|&step| step >= least)
            .unwrap_or((least / (DAY / 2) + 1) * DAY / 2);
        let origin = since - since.rem_euclid(step);
        let format = if until - since > DAY {
            "Mon DD HH24:MI"
        } else if step < 60 {
            "HH24:MI:SS"
        } else {
            "HH24:MI"
        };
        let times = format!(
            "SELECT json_agg(to_char(to_timestamp(n), '{format}')) FROM generate_series({origin}, {until} - 1, {step}) n"
        );
        let layers = |by| rows(connection, &layers(by, origin, until, step));
        let totals = |by| {
            Ok((
                by,
                rows(connection, &format!("SELECT * FROM {}", history(by, since, until, None)))?,
            ))
        };

        let only = options.incident.map(|id| format!("AND id = {id}")).unwrap_or_default();
        let within = format!(
            "SELECT *, {}, {}, {} FROM traffic_control.incidents
             WHERE started <= to_timestamp({until}) AND coalesce(ended, now()) >= to_timestamp({since}) {only}",
            epoch("started", "since"), epoch("coalesce(ended, now())", "until"), date("started", "since_text"),
        );
        let kinds = format!(
            "SELECT kind, count(*) AS incidents, sum(until - since) AS seconds FROM ({within}) i GROUP BY kind ORDER BY 3 DESC"
        );
        let changes = format!(
            "SELECT *, {}, {} FROM traffic_control.changes
             WHERE time BETWEEN to_timestamp({since}) AND to_timestamp({until}) ORDER BY time DESC LIMIT {MAX_LISTED}",
            epoch("time", "since"), date("time", "since_text"),
        );
        Ok(Self {
            times: query(connection, &times)?,
            by_wait: layers("wait")?,
            by_query: layers("query_id")?,
            heaviest: ["query_id", "tag", "application_name", "username", "blocker"]
                .into_iter()
                .map(totals)
                .collect::<Result<_>>()?,
            incidents: incidents(connection, &within)?,
            kinds: rows(connection, &kinds)?,
            changes: rows(connection, &changes)?,
            warning_guards: rows(
                connection,
                "SELECT guard FROM traffic_control.guards WHERE mode = 'warn'",
            )?,
            server,
            range,
            origin,
            step,
        })
    }
}

pub fn seconds(row: &Row, column: &str) -> i64 {
    row.number(column).unwrap_or_default() as i64
}

fn epoch(time: &str, name: &str) -> String {
    format!("extract(epoch FROM {time})::float8 AS {name}")
}

fn date(time: &str, name: &str) -> String {
    format!("to_char({time}, 'YYYY-MM-DD HH24:MI:SS') AS {name}")
}

fn history(by: &str, since: i64, until: i64, step: Option<i64>) -> String {
    let step = step.map_or("NULL".to_owned(), |step| format!("'{step} s'"));
    format!("traffic_control.history(to_timestamp({since}), to_timestamp({until}), '{by}', {step})")
}

fn range(connection: &Connection, options: &Options) -> Result<Row> {
    let (mut since, mut until, mut source) = ("until - interval '1 day'", "now()", String::new());
    if let Some(id) = options.incident {
        (since, until) = ("started - margin", "least(ended + margin, now())");
        source = format!(
            "FROM traffic_control.incidents,
                  greatest(interval '1 min', (coalesce(ended, now()) - started) / 2) margin WHERE id = {id}"
        );
    }
    let given = |text: &Option<String>, default: &str| match text {
        Some(text) => Ok(moment(text, &connection.literal(text)?)),
        None => anyhow::Ok(default.to_owned()),
    };
    let (since, until) = (given(&options.since, since)?, given(&options.until, until)?);
    let sql = format!(
        "SELECT {}, {}, {}, {}, to_char(until, 'TZ') AS zone
         FROM (SELECT *, {until} AS until {}) a, LATERAL (SELECT {since} AS since) b",
        epoch("since", "since"),
        epoch("until + interval '1 s'", "until"),
        date("since", "since_text"),
        date("until", "until_text"),
        if source.is_empty() { "FROM (SELECT) one" } else { &source },
    );
    let found = rows(connection, &sql).context("cannot use these times")?.pop();
    let range = found.with_context(|| {
        format!("there is no incident {}", options.incident.unwrap_or_default())
    })?;
    if range.number("since").zip(range.number("until")).is_none() {
        bail!("the times must be finite; history keeps 30 days, so try --since 30d");
    }
    Ok(range)
}

/// SQL for a time that the user typed: so long ago, the latest such time of day, or a timestamp.
fn moment(text: &str, literal: &str) -> String {
    let starts_with_digit = text.starts_with(|c: char| c.is_ascii_digit());
    if starts_with_digit && text.ends_with(char::is_alphabetic) && !text.contains([':', '-', '/']) {
        format!("now() - greatest({literal}::interval, - {literal}::interval)")
    } else if text.contains(':') && text.chars().all(|c| c.is_ascii_digit() || c == ':') {
        format!(
            "(current_date - ({literal}::time > localtime)::int + {literal}::time)::timestamptz"
        )
    } else {
        format!("{literal}::timestamptz")
    }
}

/// The sessions of each step, for the heaviest values. The rest have a null `rank`.
fn layers(by: &str, origin: i64, until: i64, step: i64) -> String {
    format!(
        "WITH h AS MATERIALIZED (SELECT * FROM {}),
         top AS (SELECT value, coalesce(max(query), value) AS name, row_number() OVER (ORDER BY sum(sessions) DESC) AS rank
                 FROM h WHERE value IS NOT NULL AND sessions > 0 GROUP BY value ORDER BY rank LIMIT {LAYERS})
         SELECT rank, name, {}, sum(sessions) AS sessions FROM h LEFT JOIN top USING (value)
         WHERE sessions > 0 GROUP BY rank, name, time ORDER BY rank",
        history(by, origin, until, Some(step)), epoch("time", "since"),
    )
}

/// Oldest first.
fn incidents(connection: &Connection, within: &str) -> Result<Vec<Incident>> {
    let listed = format!(
        "SELECT *, row_number() OVER (ORDER BY until - since DESC) <= {MAX_COMPARED} AS is_long
         FROM ({within} ORDER BY id DESC LIMIT {MAX_LISTED}) i ORDER BY id"
    );
    let compare = |row: Row| {
        let (since, until) = (seconds(&row, "since"), seconds(&row, "until") + 1);
        let baseline = (until - since).clamp(BASELINE.0, BASELINE.1);
        let sql = format!(
            "SELECT value, coalesce(d.query, b.query) AS query, d.refused, d.stopped, d.waits,
                    coalesce(d.statements, 0) / {}.0 AS rate, b.statements / {baseline}.0 AS usual_rate
             FROM {} d FULL JOIN {} b USING (value) WHERE value IS NOT NULL ORDER BY b.statements DESC NULLS LAST",
            (until - since).max(1), history("query_id", since, until.max(since + 1), None), history("query_id", since - baseline, since, None),
        );
        let queries = row.is_true("is_long").then(|| rows(connection, &sql)).transpose()?;
        Ok(Incident { row, queries })
    };
    rows(connection, &listed)?.into_iter().map(compare).collect()
}
