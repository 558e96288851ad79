//! All that the console knows of a server: the last reading, and what it kept of earlier ones.

use super::conditions::Conditions;
use super::history::{History, Series};
use super::sightings::Sightings;
use super::snapshot::Snapshot;
use super::trouble::{self, Trouble};
use crate::server::Row;
use crate::text::one_line;
use std::collections::HashMap;
use std::time::Instant;

pub struct Watch {
    pub snapshot: Snapshot,
    pub history: History,
    pub sightings: Sightings,
    pub troubles: Vec<Trouble>,
    pub read_at: Instant,
    started: Instant,
    /// The text of each query id, without its literals if the server has that.
    queries: HashMap<String, String>,
}

impl Watch {
    pub fn new(first: Snapshot) -> Self {
        let mut watch = Self {
            snapshot: Snapshot::default(),
            history: History::default(),
            sightings: Sightings::default(),
            troubles: Vec::new(),
            read_at: Instant::now(),
            started: Instant::now(),
            queries: HashMap::new(),
        };
        watch.add(first);
        watch
    }

    pub fn add(&mut self, snapshot: Snapshot) {
        self.read_at = Instant::now();
        let at = (self.read_at - self.started).as_secs_f64();
        self.history.add(&snapshot, at);
        self.sightings.add(&snapshot, at);
        let seen = self.sightings.queries().into_iter();
        self.queries = seen.map(|(id, text)| (id.to_owned(), one_line(text))).collect();
        let known = snapshot.usage_of("query_id").filter(|row| row.get("query").is_some());
        self.queries.extend(known.map(|row| (row.text("value"), one_line(&row.text("query")))));
        self.snapshot = snapshot;
        self.troubles = trouble::all(self);
    }

    pub fn query(&self, id: &str) -> Option<&str> {
        self.queries.get(id).map(String::as_str)
    }

    /// A row of `usage`'s percentage of the server in the last seconds.
    pub fn share_now(&self, row: &Row) -> Option<f64> {
        row.number("server_share_now").or_else(|| self.history.share_now(&Series::of_usage(row)))
    }

    /// The same for all statements.
    pub fn total_now(&self) -> Option<f64> {
        let shares = self.snapshot.usage_of("username").map(|row| self.share_now(row));
        shares.sum::<Option<f64>>().map(|share| share.min(100.0))
    }

    /// The rows of `usage` of one kind, heaviest now first. A tag that every statement has comes last.
    pub fn heaviest<'a>(&'a self, kind: &'a str) -> Vec<&'a Row> {
        let weighed = |row| (self.share_now(row).unwrap_or_default(), row);
        let mut rows: Vec<_> = self.snapshot.usage_of(kind).map(weighed).collect();
        // Stable, so that those at rest stay in the order of the last minutes.
        rows.sort_by(|one, other| other.0.total_cmp(&one.0));
        let users = || self.snapshot.rows("usage").iter().filter(|row| row.is("kind", "username"));
        rows.sort_by_cached_key(|(_, row)| {
            kind == "tag" && row.covers(users(), ["statements", "used_ms"])
        });
        rows.into_iter().map(|(_, row)| row).collect()
    }

    pub fn usage_row(&self, conditions: &Conditions) -> Option<&Row> {
        let mut rows = self.snapshot.rows("usage").iter();
        rows.find(|row| Conditions::of_row(row).as_ref() == Some(conditions))
    }

    /// The throttles in force that have a rule with just these conditions.
    pub fn throttles_on(&self, conditions: &Conditions) -> Vec<&Row> {
        let rules = self.snapshot.rows("throttles").iter().filter(|rule| rule.is_true("active"));
        let same = rules.filter(|rule| Conditions::of_row(rule).as_ref() == Some(conditions));
        same.filter_map(|rule| self.budget(&rule.text("budget"))).collect()
    }

    pub fn budget(&self, name: &str) -> Option<&Row> {
        self.snapshot.rows("budgets").iter().find(|budget| budget.is("name", name))
    }

    /// The rules of a throttle.
    pub fn rules_of<'a>(&'a self, budget: &'a str) -> impl Iterator<Item = &'a Row> {
        self.snapshot.rows("throttles").iter().filter(move |rule| rule.is("budget", budget))
    }
}
