//! Who used the server in the last minutes, in fixed memory.
//!
//! Each key (the user, the application, or one tag) has a group of its own heaviest values, so a tag
//! with endless values crowds out nothing but itself.

use super::text::Text;
use crate::model::Cost;
use crate::rules::Facts;
use crate::time::{MINUTE, Nanos};
use bytemuck::Zeroable;

const MINUTES: usize = 5;
const KEYS: usize = 64;
const VALUES_PER_KEY: usize = 32;
const KEY_BYTES: usize = 64;
const VALUE_BYTES: usize = 128;
const TAGS_PER_STATEMENT: usize = 16;

/// Their values name one request, which no rule could match again.
const TRACE_KEYS: [&str; 8] = [
    "traceparent",
    "tracestate",
    "trace_id",
    "traceid",
    "span_id",
    "spanid",
    "request_id",
    "correlation_id",
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Zeroable)]
pub struct Load {
    pub statements: u64,
    pub cost: Cost,
}

impl std::ops::AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        self.statements += other.statements;
        self.cost += other.cost;
    }
}

/// The load of this minute and the few before it.
#[derive(Clone, Copy, Zeroable)]
struct History {
    newest_minute: i64,
    /// Newest first.
    minutes: [Load; MINUTES],
}

impl History {
    fn minutes_unseen(&self, now: Nanos) -> usize {
        (now / MINUTE - self.newest_minute).clamp(0, MINUTES as i64) as usize
    }

    fn add(&mut self, load: Load, now: Nanos) {
        let unseen = self.minutes_unseen(now);
        if unseen > 0 {
            self.minutes.rotate_right(unseen);
            self.minutes[..unseen].fill(Load::default());
            self.newest_minute = now / MINUTE;
        }
        self.minutes[0] += load;
    }

    fn total(&self, now: Nanos) -> Load {
        let mut total = Load::default();
        for load in &self.minutes[..MINUTES - self.minutes_unseen(now)] {
            total += *load;
        }
        total
    }
}

#[derive(Clone, Copy, Zeroable)]
struct Value {
    text: Text<VALUE_BYTES>,
    whole: bool,
    history: History,
    /// The weight of the value that it replaced, so that a newcomer stays long enough to show its own.
    head_start: History,
}

impl Value {
    fn weight(&self, now: Nanos) -> Nanos {
        self.history.total(now).cost.cpu + self.head_start.total(now).cost.cpu
    }
}

#[derive(Clone, Copy, Zeroable)]
struct Group {
    key: Text<KEY_BYTES>,
    history: History,
    hashes: [u64; VALUES_PER_KEY],
    values: [Value; VALUES_PER_KEY],
}

fn hash(text: &str) -> u64 {
    xxhash_rust::xxh3::xxh3_64(text.as_bytes())
}

fn lightest(count: usize, weight: impl Fn(usize) -> Nanos) -> usize {
    (0..count).min_by_key(|&at| weight(at)).unwrap_or(0)
}

impl Group {
    fn add(&mut self, text: &str, load: Load, now: Nanos) {
        self.history.add(load, now);
        let hash = hash(text);
        let known = self.hashes.iter().position(|&known| known == hash);
        let at = known.unwrap_or_else(|| {
            let at = lightest(VALUES_PER_KEY, |at| self.values[at].weight(now));
            let mut inherited = Load::default();
            inherited.cost.cpu = self.values[at].weight(now);
            self.hashes[at] = hash;
            self.values[at] = Value {
                text: Text::new(text),
                whole: text.len() <= VALUE_BYTES,
                ..Value::zeroed()
            };
            self.values[at].head_start.add(inherited, now);
            at
        });
        self.values[at].history.add(load, now);
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Username,
    ApplicationName,
    Tag,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Username => "username",
            Self::ApplicationName => "application_name",
            Self::Tag => "tag",
        }
    }
}

#[derive(Debug)]
pub struct Row {
    pub kind: Kind,
    pub key: String,
    pub value: String,
    /// False if `value` was too long to keep.
    whole: bool,
    pub load: Load,
}

impl Row {
    /// The conditions of a rule that matches this row's statements.
    pub fn rule(&self) -> Option<serde_json::Value> {
        let condition = serde_json::json!({ &self.key: self.value });
        self.whole.then(|| match self.kind {
            Kind::Tag => serde_json::json!({ "tags": condition }),
            _ => condition,
        })
    }
}

pub struct Report {
    /// Heaviest first.
    pub rows: Vec<Row>,
    pub total: Load,
    /// How far back the rows go.
    pub span: Nanos,
}

#[derive(Clone, Copy, Zeroable)]
pub struct Usage {
    usernames: Group,
    applications: Group,
    key_hashes: [u64; KEYS],
    tags: [Group; KEYS],
}

impl Usage {
    pub fn add(&mut self, facts: &Facts, load: Load, now: Nanos) {
        self.usernames.add(&facts.username, load, now);
        if !facts.application_name.is_empty() {
            self.applications.add(&facts.application_name, load, now);
        }
        let tags = facts.tags.iter();
        let telling = tags.filter(|(key, _)| key.len() <= KEY_BYTES && !TRACE_KEYS.contains(key));
        for (key, value) in telling.take(TAGS_PER_STATEMENT) {
            self.group_of_tag(key, now).add(value, load, now);
        }
    }

    fn group_of_tag(&mut self, key: &str, now: Nanos) -> &mut Group {
        let hash = hash(key);
        let known = self.key_hashes.iter().position(|&known| known == hash);
        let at = known.unwrap_or_else(|| {
            let at = lightest(KEYS, |at| self.tags[at].history.total(now).cost.cpu);
            self.key_hashes[at] = hash;
            self.tags[at] = Group::zeroed();
            self.tags[at].key = Text::new(key);
            at
        });
        &mut self.tags[at]
    }

    pub fn report(&self, now: Nanos) -> Report {
        let fixed =
            [(Kind::ApplicationName, &self.applications), (Kind::Username, &self.usernames)];
        let mut rows = Vec::new();
        for (kind, group) in self.tags.iter().map(|tag| (Kind::Tag, tag)).chain(fixed) {
            let key = match kind {
                Kind::Tag => group.key.as_str(),
                _ => kind.name(),
            };
            for value in &group.values {
                let load = value.history.total(now);
                if load != Load::default() {
                    rows.push(Row {
                        kind,
                        key: key.to_owned(),
                        value: value.text.as_str().to_owned(),
                        whole: value.whole,
                        load,
                    });
                }
            }
        }
        // Stable, so that of equal rows the narrowest comes first: a tag before its user.
        rows.sort_by_key(|row| std::cmp::Reverse(row.load.cost.cpu));
        Report {
            rows,
            total: self.usernames.history.total(now),
            span: (MINUTES as i64 - 1) * MINUTE + now % MINUTE,
        }
    }
}
