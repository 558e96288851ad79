//! What a rule would catch, shown before it is applied.

use super::conditions::{Conditions, TAG_PREFIX};
use super::panels::usage::KINDS;
use super::style;
use super::table::{plain, span};
use super::watch::Watch;
use crate::text::{self, plural};
use ratatui::text::Line;
use std::collections::{BTreeMap, BTreeSet};

const NAMES_SHOWN: usize = 8;
/// A row with less than this part of the load is not its cause.
const MINOR: f64 = 0.1;

/// In at most `room` lines, if that is four or more.
pub fn lines(watch: &Watch, conditions: &Conditions, room: usize) -> Vec<Line<'static>> {
    let queries = queries(watch, conditions);
    let mut lines = Vec::from_iter(totals(watch, conditions));
    lines.extend(doubt(watch, conditions));
    lines.push(verdict(conditions, queries.len()));
    let others = others(watch, conditions);
    let for_queries = room.saturating_sub(lines.len() + others.len()).max(2);
    let shown = if queries.len() > for_queries { for_queries - 1 } else { queries.len() };
    for (share, query) in &queries[..shown] {
        let percent = format!("{:>6}  ", share.map(text::percent).unwrap_or_default());
        lines
            .push(vec![span(percent, style::load(share.unwrap_or_default())), plain(query)].into());
    }
    if shown < queries.len() {
        lines
            .push(span(format!("        and {} more", queries.len() - shown), style::FAINT).into());
    }
    lines.extend(others);
    lines.truncate(room);
    lines
}

fn verdict(conditions: &Conditions, queries: usize) -> Line<'static> {
    let line = match queries {
        _ if conditions.0.contains_key("query_id") && conditions.0.len() > 1 => {
            span("It catches this query alone, and only from these clients.", style::GOOD)
        }
        _ if conditions.0.contains_key("query_id") => {
            span("It catches this query alone, whoever sends it.", style::GOOD)
        }
        0 => span("It catches every query of theirs. None has been seen yet.", style::HELD),
        seen => {
            let seen = plural(seen, "query has", "queries have");
            span(format!("It catches every query of theirs. So far {seen} been seen:"), style::HELD)
        }
    };
    line.into()
}

/// The first row is not always the culprit, and two keys are soon pressed.
fn doubt(watch: &Watch, conditions: &Conditions) -> Option<Line<'static>> {
    let (share, total) = (watch.share_now(watch.usage_row(conditions)?)?, watch.total_now()?);
    let doubt =
        format!("Most of the load is elsewhere: all statements use {}.", text::percent(total));
    (total >= 1.0 && share < MINOR * total).then(|| span(doubt, style::BAD).into())
}

fn totals(watch: &Watch, conditions: &Conditions) -> Option<Line<'static>> {
    let row = watch.usage_row(conditions)?;
    let figures = [
        watch.share_now(row).map(|share| format!("{} of the server now", text::percent(share))),
        row.number("statements").map(|calls| format!("{} calls in 5 min", text::count(calls))),
        row.number("peak_concurrency").map(|peak| format!("up to {peak} at once")),
    ];
    Some(span(figures.into_iter().flatten().collect::<Vec<_>>().join(", "), style::FAINT).into())
}

/// Each query's share of the server and its text, heaviest first.
fn queries(watch: &Watch, conditions: &Conditions) -> Vec<(Option<f64>, String)> {
    let mut texts = BTreeMap::new();
    texts.extend(conditions.0.get("query_id").map(|id| (id.as_str(), id.as_str())));
    for (facts, query) in watch.sightings.matching(conditions) {
        texts.insert(facts.0.get("query_id").map_or(query, String::as_str), query);
    }
    let shares: BTreeMap<_, _> = watch
        .snapshot
        .usage_of("query_id")
        .map(|row| (row.text("value"), watch.share_now(row)))
        .collect();
    let described = |(id, seen): (&str, &str)| {
        let query = watch.query(id).map_or_else(|| text::one_line(seen), str::to_owned);
        (shares.get(id).copied().flatten(), query)
    };
    let mut queries: Vec<_> = texts.into_iter().map(described).collect();
    queries.sort_by(|one, other| other.0.unwrap_or(0.0).total_cmp(&one.0.unwrap_or(0.0)));
    queries
}

/// A line for each other kind that says whose statements these are.
fn others(watch: &Watch, conditions: &Conditions) -> Vec<Line<'static>> {
    let mut names: BTreeMap<&str, BTreeSet<String>> = BTreeMap::new();
    for (facts, _) in watch.sightings.matching(conditions) {
        for (key, value) in facts.0.iter().filter(|(key, _)| !conditions.0.contains_key(*key)) {
            let (kind, name) = match key.strip_prefix(TAG_PREFIX) {
                Some(tag) => ("tag", format!("{tag}={value}")),
                None => (key.as_str(), value.clone()),
            };
            names.entry(kind).or_default().insert(name);
        }
    }
    let kinds =
        KINDS.iter().filter(|kind| ["tag", "application_name", "username"].contains(&kind.name));
    let line = |kind: &str, names: &BTreeSet<String>| {
        let first: Vec<_> = names.iter().take(NAMES_SHOWN).map(String::as_str).collect();
        let all = if names.len() > 1 { format!("({}) ", names.len()) } else { String::new() };
        Line::from(vec![
            span(format!("{kind:>6}  "), style::ACCENT),
            plain(all + &first.join(", ")),
        ])
    };
    kinds.filter_map(|kind| Some(line(kind.one, names.get(kind.name)?))).collect()
}
