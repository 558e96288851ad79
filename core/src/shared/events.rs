//! The last things that budgets and guards did.

use super::bucket_table::KEY_BYTES;
use super::event_counts::EventCounts;
use super::text::{Query, Text};
use crate::config::MAX_NAME_BYTES;
use crate::tags::Tags;
use crate::time::UnixMicros;
use bytemuck::Zeroable;

const KEPT: usize = 1000;
pub const TAGS_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Zeroable)]
#[repr(u8)]
pub enum Outcome {
    Refused = 0,
    Warned,
    Cancelled,
    Paused,
    SteppedAside,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Refused => "refused",
            Self::Warned => "warned",
            Self::Cancelled => "cancelled",
            Self::Paused => "paused",
            Self::SteppedAside => "stepped_aside",
        }
    }
}

#[derive(Clone, Copy, Zeroable)]
pub struct Event {
    pub at: UnixMicros,
    pub pid: i32,
    /// Empty for a guard.
    pub budget: Text<MAX_NAME_BYTES>,
    /// Empty without `each`.
    pub key: Text<KEY_BYTES>,
    pub keyed: bool,
    pub outcome: Outcome,
    pub reason: Text<MAX_NAME_BYTES>,
    /// NaN where there is none.
    pub value: f64,
    pub threshold: f64,
    pub username: Text<128>,
    /// Zero where there is none.
    pub query_id: i64,
    pub tags: Text<TAGS_BYTES>,
    pub application_name: Text<128>,
    pub database: Text<128>,
    pub query: Query,
}

impl Event {
    /// Says whom and what it was for. Postgres logs the statement of an error, but not of a warning.
    pub fn subject(&self) -> String {
        let quoted = |name: &Text<128>| serde_json::json!(name.as_str());
        let (user, database) = (quoted(&self.username), quoted(&self.database));
        let application = quoted(&self.application_name);
        let mut subject = format!("User {user}, database {database}, application {application}");
        if self.tags.as_str().len() > "{}".len() {
            subject += &format!(", tags {}", self.tags.as_str());
        }
        if self.query_id != 0 {
            subject += &format!(", query id {}", self.query_id);
        }
        if !self.query.is_empty() {
            subject += &format!(", statement: {}", self.query.as_str());
        }
        subject
    }
}

/// A JSON object of the tags that fit.
pub fn tags_as_json(tags: &Tags) -> Text<TAGS_BYTES> {
    let mut json = String::from("{");
    for (key, value) in tags.iter() {
        if json.len() + key.len() + value.len() >= TAGS_BYTES {
            continue;
        }
        let comma = if json.len() > 1 { "," } else { "" };
        let (key, value) = (serde_json::json!(key), serde_json::json!(value));
        let member = format!("{comma}{key}:{value}");
        if json.len() + member.len() < TAGS_BYTES {
            json += &member;
        }
    }
    Text::new(&(json + "}"))
}

#[derive(Zeroable)]
pub struct Events {
    recorded: usize,
    ring: [Event; KEPT],
    pub counts: EventCounts,
}

impl Events {
    pub fn record(&mut self, event: &Event) {
        self.ring[self.recorded % KEPT] = *event;
        self.recorded += 1;
        self.counts.add(event);
    }

    pub fn oldest_first(&self) -> Vec<Event> {
        let kept = self.recorded.saturating_sub(KEPT)..self.recorded;
        kept.map(|number| self.ring[number % KEPT]).collect()
    }

    /// Clears the counts of one budget, or else everything.
    pub fn clear(&mut self, only: Option<&str>) {
        self.counts.clear(only);
        if only.is_none() {
            self.recorded = 0;
        }
    }
}
