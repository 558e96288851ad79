//! What a sample says of one session.

use super::name::{BLOCKER, LabelRule, QueryText, RowLabel, RowName, TAGS, exactly};
use crate::base::text::Query;
use crate::base::time::{Nanos, UnixMicros};
use crate::decisions::events::Event;
use crate::measure::usage::{self, UsageKind, VALUE_BYTES};
use ahash::HashMap;
use serde_json::{Value, json};
use std::rc::Rc;

/// The waits that are not wait events of Postgres.
pub mod waits {
    pub const CPU: &str = "CPU";
    pub const IDLE_IN_TRANSACTION: &str = "idle in transaction";
    pub const PAUSED: &str = "TrafficControl:paused";
    pub const STEPPED_ASIDE: &str = "TrafficControl:stepped_aside";
    pub const QUEUED: &str = "TrafficControl:queued";
}

/// When this many queries are known, all are forgotten.
const MOST_QUERIES: usize = 4096;

/// A client and its statement.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ClientStatement {
    pub username: String,
    pub database: String,
    pub application_name: String,
    /// As `usage` spells it. Empty if it is not known.
    pub remote_address: String,
    pub query_id: Option<i64>,
    pub query: Option<QueryText>,
    pub tags: Vec<(String, String)>,
}

impl ClientStatement {
    pub fn of_event(event: &Event) -> Self {
        let mut subject = Self {
            username: event.username.as_str().to_owned(),
            database: event.database.as_str().to_owned(),
            application_name: event.application_name.as_str().to_owned(),
            query_id: Some(event.query_id).filter(|&id| id != 0),
            query: QueryText::of(&event.query),
            ..Self::default()
        };
        subject.set_tags_from_json(event.tags.as_str());
        subject
    }

    /// Keeps the tags that `usage` would.
    pub fn set_tags<'a>(&mut self, tags: impl Iterator<Item = (&'a str, &'a str)>) {
        self.tags = usage::counted_tags(tags).map(|(key, it)| (key.into(), it.into())).collect();
    }

    pub fn set_tags_from_json(&mut self, json: &str) {
        let tags: std::collections::BTreeMap<String, String> =
            serde_json::from_str(json).unwrap_or_default();
        self.set_tags(tags.iter().map(|(key, value)| (key.as_str(), value.as_str())));
    }

    /// Its row in each dimension.
    pub fn names(&self) -> Vec<RowName> {
        let of_client = [
            (UsageKind::Username, &self.username),
            (UsageKind::Database, &self.database),
            (UsageKind::ApplicationName, &self.application_name),
            (UsageKind::RemoteAddress, &self.remote_address),
        ];
        let of_client = of_client.into_iter().map(|(kind, value)| match value.as_str() {
            "" => RowName::of_the_rest(kind.name()),
            value => cut_like_usage(kind.name(), value),
        });
        let tags = self.tags.iter().map(|(key, it)| cut_like_usage(&format!("{TAGS}{key}"), it));
        of_client
            .chain(tags)
            .chain([RowName::of_query(self.query_id, self.query.clone())])
            .collect()
    }

    /// Matches all that this user and application do.
    pub fn rule_for_client(&self) -> Option<Value> {
        match (self.username.as_str(), self.application_name.as_str()) {
            ("", _) => None,
            (user, "") => Some(json!({ "username": exactly(user) })),
            (user, name) => {
                Some(json!({ "username": exactly(user), "application_name": exactly(name) }))
            }
        }
    }

    /// Matches its query, or else its client.
    pub fn rule_for_statement(&self) -> Option<Value> {
        let by_id = self.query_id.map(|id| json!({ "query_id": id.to_string() }));
        by_id.or_else(|| self.rule_for_client())
    }

    /// Such as `user "app", application "shop", route=search`.
    pub fn in_words(&self) -> String {
        const MOST_TAGS: usize = 4;
        let names = [("user", &self.username), ("application", &self.application_name)];
        let names = names.into_iter().filter(|(_, name)| !name.is_empty());
        let tags = self.tags.iter().take(MOST_TAGS).map(|(key, value)| {
            format!("{key}={}", &value[..value.floor_char_boundary(VALUE_BYTES)])
        });
        let words = names.map(|(what, name)| format!("{what} {}", json!(name))).chain(tags);
        words.reduce(|all, one| format!("{all}, {one}")).unwrap_or_else(|| "not a client".into())
    }
}

/// A value that is too long gets no rule, since its start would match nothing.
fn cut_like_usage(dimension: &str, value: &str) -> RowName {
    let rule = if value.len() <= VALUE_BYTES { LabelRule::OfValue } else { LabelRule::None };
    RowName::of_value(dimension, &value[..value.floor_char_boundary(VALUE_BYTES)], rule)
}

/// The head of a chain of lock waits.
#[derive(Clone, Debug)]
pub struct ChainHead {
    /// Zero for a prepared transaction.
    pub pid: i32,
    pub subject: Rc<ClientStatement>,
    pub is_idle: bool,
}

impl ChainHead {
    pub fn name(&self) -> RowName {
        let value =
            if self.pid == 0 { "prepared transaction".into() } else { self.pid.to_string() };
        let rule = self
            .subject
            .rule_for_client()
            .map_or(LabelRule::None, |it| LabelRule::Json(it.to_string()));
        let query = self.subject.query.clone();
        RowName::new(RowLabel { dimension: BLOCKER.to_owned(), value: Some(value), rule, query })
    }
}

/// Whether this extension keeps a session waiting.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HeldBack {
    None,
    Queued,
    Paused,
    PausedByCpuGuard,
}

/// A session that is busy, waiting, or idle in a transaction.
#[derive(Clone, Debug)]
pub struct SampledSession {
    pub pid: i32,
    /// When its statement began, or it fell idle.
    pub since: UnixMicros,
    pub subject: Rc<ClientStatement>,
    /// Those of `subject`.
    pub names: Rc<[RowName]>,
    pub wait: RowName,
    pub hold: HeldBack,
    pub blocker: Option<Rc<ChainHead>>,
    /// For a statement without checkpoints, which tells `usage` of its CPU only when it ends: what it has
    /// used since it was first sampled.
    pub unreported_cpu: Option<Nanos>,
}

impl SampledSession {
    pub fn is_on_cpu(&self) -> bool {
        self.wait.label.value.as_deref() == Some(waits::CPU)
    }

    pub fn is_idle(&self) -> bool {
        self.wait.label.value.as_deref() == Some(waits::IDLE_IN_TRANSACTION)
    }
}

impl QueryText {
    pub fn of(query: &Query) -> Option<Self> {
        (!query.is_empty()).then(|| Self { text: query.as_str().to_owned(), role: query.role })
    }
}

/// The text of each recent query id, and the id of each text.
#[derive(Default)]
pub struct QueryNames {
    texts: HashMap<i64, QueryText>,
    ids: HashMap<String, i64>,
}

impl QueryNames {
    /// A text from a backend is better than a sampled one, which `track_activity_query_size` may cut.
    pub(super) fn learn(&mut self, id: i64, query: &QueryText) {
        if self.texts.get(&id) != Some(query) {
            if self.ids.len().max(self.texts.len()) >= MOST_QUERIES {
                *self = Self::default();
            }
            self.ids.insert(query.text.clone(), id);
            self.texts.insert(id, query.clone());
        }
    }

    /// `read` is called only if the text is not known. A statement that waits for a table's lock has no
    /// id yet, and gets that of an earlier one with its text.
    pub fn identify(
        &mut self,
        id: Option<i64>,
        read: impl FnOnce() -> Option<QueryText>,
    ) -> (Option<i64>, Option<QueryText>) {
        if let Some(known) = id.and_then(|id| self.texts.get(&id)) {
            return (id, Some(known.clone()));
        }
        let query = read();
        match (id, &query) {
            (Some(id), Some(query)) => self.learn(id, query),
            (None, Some(text)) => return (self.ids.get(&text.text).copied(), query),
            (_, None) => {}
        }
        (id, query)
    }
}
