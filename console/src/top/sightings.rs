//! The statements seen on connections lately. `usage` counts each kind apart, so only these can
//! say which queries a user runs, or which users run a query.

use super::conditions::{Conditions, TAG_PREFIX};
use super::snapshot::Snapshot;
use crate::server::Row;
use serde_json::Value;
use std::collections::{HashMap, HashSet};
use traffic_control_core::policy::tags::{Syntax, Tags};

const KEPT_SECONDS: f64 = 300.0;
const MAX_KEPT: usize = 5000;
const COLUMNS: [&str; 6] =
    ["username", "database", "application_name", "remote_address", "query_id", "tags"];

struct Sighting {
    query: String,
    at: f64,
}

#[derive(Default)]
pub struct Sightings(HashMap<Conditions, Sighting>);

impl Sightings {
    pub fn add(&mut self, snapshot: &Snapshot, at: f64) {
        // Tags such as a trace id, which `usage` leaves out, would make every statement a new one.
        let telling: HashSet<String> = snapshot
            .usage_of("tag")
            .map(|row| format!("{TAG_PREFIX}{}", row.text("key")))
            .collect();
        let open: HashMap<_, _> =
            snapshot.rows("activity").iter().map(|row| (row.text("pid"), row)).collect();
        for connection in snapshot.rows("connections") {
            let mut facts = facts_of(connection, open.get(&connection.text("pid")).copied());
            facts.0.retain(|key, _| !key.starts_with(TAG_PREFIX) || telling.contains(key));
            self.0.insert(facts, Sighting { query: connection.text("query"), at });
        }
        let mut oldest = at - KEPT_SECONDS;
        if self.0.len() > MAX_KEPT {
            let mut times: Vec<f64> = self.0.values().map(|seen| seen.at).collect();
            oldest = oldest.max(*times.select_nth_unstable_by(MAX_KEPT, |a, b| b.total_cmp(a)).1);
        }
        self.0.retain(|_, seen| seen.at > oldest);
    }

    /// The facts and the text of each statement that meets the conditions.
    pub fn matching(&self, wanted: &Conditions) -> impl Iterator<Item = (&Conditions, &str)> {
        let met = self.0.iter().filter(move |(facts, _)| wanted.are_met_by(facts));
        met.map(|(facts, seen)| (facts, seen.query.as_str()))
    }

    /// A text for each query id.
    pub fn queries(&self) -> HashMap<&str, &str> {
        let mut seen: Vec<_> = self.0.iter().collect();
        seen.sort_by(|one, other| one.1.at.total_cmp(&other.1.at));
        let by_id = seen.into_iter().filter_map(|(facts, seen)| {
            Some((facts.0.get("query_id")?.as_str(), seen.query.as_str()))
        });
        by_id.collect()
    }
}

/// `open` is its row of `activity`, which also knows the tags that its text does not show.
pub fn facts_of(connection: &Row, open: Option<&Row>) -> Conditions {
    let column = |name: &str| {
        let value = connection.get(name).or_else(|| open?.get(name))?;
        (value != "").then(|| (name.to_owned(), value.clone()))
    };
    let columns = Value::Object(COLUMNS.into_iter().filter_map(column).collect());
    let mut facts = Conditions::of_rule(&columns);
    let mut tags = Tags::default();
    tags.scan(connection.text("query").as_bytes(), Syntax::default());
    facts.0.extend(tags.iter().map(|(key, value)| (format!("{TAG_PREFIX}{key}"), value.into())));
    facts
}
