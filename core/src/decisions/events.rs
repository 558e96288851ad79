//! The last decisions of budgets and guards.

use super::event_counts::EventCounts;
use super::{Outcome, Verb};
use crate::base::text::{Query, Text};
use crate::base::time::UnixMicros;
use crate::policy::config::MAX_NAME_BYTES;
use crate::policy::tags::Tags;
use bytemuck::Zeroable;

const KEPT: usize = 1000;
/// Bucket keys are told apart by their whole text, and shown up to this length.
pub const KEY_BYTES: usize = 255;
pub const TAGS_BYTES: usize = 1024;

#[derive(Clone, Copy, Zeroable)]
pub struct Event {
    /// Counts all events from one, since the server started.
    pub sequence: u64,
    pub at: UnixMicros,
    pub pid: i32,
    /// Empty for a guard.
    pub budget: Text<MAX_NAME_BYTES>,
    /// Empty without `each`.
    pub key: Text<KEY_BYTES>,
    pub keyed: bool,
    /// What was done, or in `warn` mode would have been.
    pub verb: Verb,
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
struct Ring {
    recorded: usize,
    events: [Event; KEPT],
}

impl Ring {
    fn oldest_first(&self) -> impl Iterator<Item = &Event> {
        (self.recorded.saturating_sub(KEPT)..self.recorded).map(|it| &self.events[it % KEPT])
    }
}

/// Routine decisions have a ring of their own, so that they push nothing out of the `events` view.
#[derive(Zeroable)]
pub struct Events {
    last_sequence: u64,
    /// A reset hides events from the view and leaves them in the ring, for the history to read.
    hidden_up_to: u64,
    listed: Ring,
    routine: Ring,
    pub counts: EventCounts,
}

impl Events {
    pub fn record(&mut self, event: &Event, is_routine: bool) {
        let ring = if is_routine { &mut self.routine } else { &mut self.listed };
        self.last_sequence += 1;
        ring.events[ring.recorded % KEPT] = Event { sequence: self.last_sequence, ..*event };
        ring.recorded += 1;
        if !is_routine {
            self.counts.add(event);
        }
    }

    /// The rows of the `events` view.
    pub fn oldest_first(&self) -> Vec<Event> {
        self.listed.oldest_first().filter(|it| it.sequence > self.hidden_up_to).copied().collect()
    }

    /// The events after this one, routine ones too, in order. A gap in their numbers means that some
    /// were overwritten before they were read.
    pub fn since(&self, sequence: u64) -> Vec<Event> {
        let all = self.listed.oldest_first().chain(self.routine.oldest_first());
        let mut later = Vec::from_iter(all.filter(|it| it.sequence > sequence));
        later.sort_unstable_by_key(|it| it.sequence);
        later.into_iter().copied().collect()
    }

    /// Clears the counts of one budget, or else everything.
    pub fn clear(&mut self, only: Option<&str>) {
        self.counts.clear(only);
        if only.is_none() {
            self.hidden_up_to = self.last_sequence;
        }
    }
}
