//! Reads the table, and turns its figures into shares.

use super::history::{MINUTES, NOW_SECONDS, Summary};
use super::{KEY_BYTES, Load, TAG_KEYS, Usage, UsageKind, VALUE_BYTES, VALUES_PER_KEY};
use crate::base::text::{Query, Text};
use crate::base::time::{MINUTE, Nanos, SECOND};

pub struct UsageRow {
    pub kind: UsageKind,
    key: Text<KEY_BYTES>,
    value: Text<VALUE_BYTES>,
    /// False if `value` was too long to keep.
    is_whole: bool,
    /// Only a query id has one.
    pub query: Option<Query>,
    summary: Summary,
}

impl UsageRow {
    pub fn key(&self) -> &str {
        if self.kind == UsageKind::Tag { self.key.as_str() } else { self.kind.name() }
    }

    pub fn value(&self) -> &str {
        self.value.as_str()
    }

    pub fn load(&self) -> Load {
        self.summary.load
    }

    pub fn peak_concurrency(&self) -> u32 {
        self.summary.peak_concurrency
    }

    /// The conditions of a rule that matches this row's statements. A query id is a string there,
    /// since many readers of JSON would round it.
    pub fn rule(&self) -> Option<serde_json::Value> {
        let (key, value) = (self.key(), self.value());
        // A rule's keys and plain values are trimmed when they are read.
        let condition = match value.trim() == value {
            true => serde_json::json!({ key: value }),
            false => serde_json::json!({ key: { "exact": value } }),
        };
        (self.is_whole && key.trim() == key).then(|| match self.kind {
            UsageKind::Tag => serde_json::json!({ "tags": condition }),
            _ => condition,
        })
    }
}

/// Shares are percentages.
pub struct UsageReport {
    /// Heaviest first, and of equal ones the narrowest.
    pub rows: Vec<UsageRow>,
    total_cpu: Nanos,
    /// How far back the rows go.
    span: Nanos,
    cpus: f64,
}

impl UsageReport {
    /// `visit` lends the table to a reader. It is called for each group, to keep no statement waiting.
    pub fn read(
        mut visit: impl FnMut(&mut dyn FnMut(&Usage)),
        cpus: f64,
        started: Nanos,
        now: Nanos,
    ) -> Self {
        let (mut rows, mut total_cpu) = (Vec::new(), 0);
        for number in 0..UsageKind::FIXED.len() + TAG_KEYS {
            rows.reserve(VALUES_PER_KEY);
            visit(&mut |usage| usage.read_group(number, now, &mut rows));
        }
        visit(&mut |usage| total_cpu = usage.total.summary(now).load.cost.cpu);
        rows.retain(|row| row.load() != Load::default());
        // Scripts take the first rows for culprits, and must not get a whole database among them.
        let is_later = |row: &UsageRow| {
            matches!(row.kind, UsageKind::QueryId | UsageKind::RemoteAddress | UsageKind::Database)
        };
        rows.sort_by_key(|row| (is_later(row), std::cmp::Reverse(row.load().cost.cpu), row.kind));
        let span = ((MINUTES as i64 - 1) * MINUTE + now % MINUTE).min(now - started);
        Self { rows, total_cpu, span, cpus }
    }

    /// The row's share of the CPU that all statements used.
    pub fn share(&self, row: &UsageRow) -> f64 {
        let cpu = row.load().cost.cpu;
        100.0 * cpu as f64 / self.total_cpu.max(cpu).max(1) as f64
    }

    pub fn server_share(&self, row: &UsageRow) -> f64 {
        self.of_server(row.load().cost.cpu, self.span)
    }

    pub fn server_share_now(&self, row: &UsageRow) -> f64 {
        self.of_server(row.summary.cpu_now, self.span.min(NOW_SECONDS as i64 * SECOND))
    }

    pub fn peak_server_share(&self, row: &UsageRow) -> f64 {
        let in_busiest_second = 100.0 * row.summary.peak_cpus / self.cpus;
        in_busiest_second.max(self.server_share_now(row)).max(self.server_share(row))
    }

    fn of_server(&self, cpu: Nanos, span: Nanos) -> f64 {
        100.0 * cpu as f64 / (self.cpus * span.max(1) as f64)
    }
}

impl Usage {
    fn read_group(&self, number: usize, now: Nanos, rows: &mut Vec<UsageRow>) {
        let (kind, group) = match number.checked_sub(UsageKind::FIXED.len()) {
            Some(tag) => (UsageKind::Tag, &self.tags[tag]),
            None => (UsageKind::FIXED[number], &self.fixed[number]),
        };
        let values = group.values[..group.places.taken()].iter().zip(&self.queries);
        rows.extend(values.map(|(value, query)| UsageRow {
            kind,
            key: group.key,
            value: value.text,
            is_whole: value.is_whole,
            query: (kind == UsageKind::QueryId).then_some(*query),
            summary: value.history.summary(now),
        }));
    }
}
