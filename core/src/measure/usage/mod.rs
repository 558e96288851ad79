//! Who used the server in the last minutes, in fixed memory.
//!
//! Each key (the user, the query id, one tag, and so on) has a group of its own heaviest values, so a
//! tag with endless values crowds out nothing but itself. A long statement is entered in increments.

mod entry;
mod heaviest;
mod history;
mod news;
mod report;

pub use entry::{UsageEntry, counted_tags};
pub use news::News;
pub use report::{UsageReport, UsageRow};

use super::model::Cost;
use crate::base::text::{Query, Text};
use bytemuck::Zeroable;
use entry::HashedName;
use heaviest::Heaviest;
use history::History;

const TAG_KEYS: usize = 64;
const VALUES_PER_KEY: usize = 32;
const KEY_BYTES: usize = 64;
pub const VALUE_BYTES: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Zeroable)]
pub struct Load {
    pub statements: u64,
    pub cost: Cost,
    pub wal_bytes: i64,
    pub read_bytes: i64,
}

impl std::ops::AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        self.statements += other.statements;
        self.cost += other.cost;
        self.wal_bytes += other.wal_bytes;
        self.read_bytes += other.read_bytes;
    }
}

/// From the narrowest to the broadest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum UsageKind {
    Tag,
    QueryId,
    ApplicationName,
    Username,
    RemoteAddress,
    Database,
}

impl UsageKind {
    /// Every kind but `Tag`. Each has one key, which is its name.
    const FIXED: [Self; 5] =
        [Self::QueryId, Self::ApplicationName, Self::Username, Self::RemoteAddress, Self::Database];

    /// Except for `Tag`, this is also the name of a rule's condition.
    pub fn name(self) -> &'static str {
        self.into()
    }
}

/// The group of [`Kind::QueryId`].
const QUERY_IDS: usize = 0;

#[derive(Clone, Copy, Zeroable)]
struct ValueUsage {
    text: Text<VALUE_BYTES>,
    is_whole: bool,
    history: History,
}

#[derive(Clone, Copy, Zeroable)]
struct KeyUsage {
    /// Empty unless the group is a tag's.
    key: Text<KEY_BYTES>,
    places: Heaviest<VALUES_PER_KEY>,
    values: [ValueUsage; VALUES_PER_KEY],
    /// What the recorder has not taken yet: for each place, and for what has no place.
    unread: [Load; VALUES_PER_KEY],
    unread_rest: Load,
}

impl KeyUsage {
    /// Returns the value's place, and whether it is new there.
    fn add(&mut self, name: &HashedName, entry: &UsageEntry) -> (usize, bool) {
        let (at, is_new) = self.places.add(name.hash, entry.load.cost.cpu, entry.now);
        if is_new {
            self.unread_rest += std::mem::take(&mut self.unread[at]);
            let text = name.text();
            let is_whole = text.len() <= VALUE_BYTES;
            self.values[at] =
                ValueUsage { text: Text::new(&text), is_whole, ..ValueUsage::zeroed() };
        }
        self.values[at].history.add(entry.load, entry.since, entry.now);
        self.unread[at] += entry.load;
        (at, is_new)
    }
}

#[derive(Clone, Copy, Zeroable)]
pub struct Usage {
    total: History,
    fixed: [KeyUsage; UsageKind::FIXED.len()],
    /// For each place in the group of query ids.
    queries: [Query; VALUES_PER_KEY],
    tag_keys: Heaviest<TAG_KEYS>,
    tags: [KeyUsage; TAG_KEYS],
}

impl Usage {
    /// Returns whether its query id has no text yet, for [`Self::set_query`] to give.
    pub fn add(&mut self, entry: &UsageEntry) -> bool {
        self.total.add(entry.load, entry.since, entry.now);
        let mut lacks_query = false;
        for (group, name) in entry.fixed.iter().enumerate() {
            let Some(name) = name else {
                self.fixed[group].unread_rest += entry.load;
                continue;
            };
            let (at, is_new) = self.fixed[group].add(name, entry);
            if group == QUERY_IDS {
                if is_new {
                    self.queries[at] = Query::zeroed();
                }
                lacks_query = self.queries[at].is_empty();
            }
        }
        for (key, value) in &entry.tags {
            let (at, is_new) = self.tag_keys.add(key.hash, entry.load.cost.cpu, entry.now);
            let group = &mut self.tags[at];
            if is_new {
                (group.key, group.places) = (Text::new(&key.text()), Heaviest::zeroed());
                (group.unread, group.unread_rest) = Default::default();
            }
            group.add(value, entry);
        }
        lacks_query
    }

    pub fn set_query(&mut self, query_id: i64, query: &Query) {
        if let Some(at) = self.fixed[QUERY_IDS].places.find(HashedName::query_id(query_id).hash) {
            self.queries[at] = *query;
        }
    }
}
