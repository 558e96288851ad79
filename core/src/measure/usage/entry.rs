//! What a connection adds to the table. It is made ready before the table's lock is taken.

use super::{KEY_BYTES, Load, UsageKind};
use crate::base::time::Nanos;
use crate::policy::rules::Facts;
use std::borrow::Cow;
use std::net::IpAddr;
use xxhash_rust::xxh3::xxh3_64;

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

enum Spelling<'a> {
    Text(&'a str),
    Number(i64),
    Address(IpAddr),
}

/// A key or a value. It is written out only if the table does not know its hash.
pub(super) struct HashedName<'a> {
    pub hash: u64,
    spelling: Spelling<'a>,
}

impl<'a> HashedName<'a> {
    fn new(text: &'a str) -> Self {
        Self { hash: xxh3_64(text.as_bytes()), spelling: Spelling::Text(text) }
    }

    fn unless_empty(text: &'a str) -> Option<Self> {
        (!text.is_empty()).then(|| Self::new(text))
    }

    pub fn query_id(id: i64) -> Self {
        Self { hash: id as u64, spelling: Spelling::Number(id) }
    }

    fn address(address: IpAddr) -> Self {
        let hash = match address {
            IpAddr::V4(address) => xxh3_64(&address.octets()),
            IpAddr::V6(address) => xxh3_64(&address.octets()),
        };
        Self { hash, spelling: Spelling::Address(address) }
    }

    pub fn text(&self) -> Cow<'a, str> {
        match self.spelling {
            Spelling::Text(text) => text.into(),
            Spelling::Number(number) => number.to_string().into(),
            Spelling::Address(address) => address.to_string().into(),
        }
    }
}

pub struct UsageEntry<'a> {
    pub(super) load: Load,
    pub(super) since: Nanos,
    pub(super) now: Nanos,
    pub(super) fixed: [Option<HashedName<'a>>; UsageKind::FIXED.len()],
    pub(super) tags: Vec<(HashedName<'a>, HashedName<'a>)>,
}

impl<'a> UsageEntry<'a> {
    /// The connection was busy with `load` from `since` until `now`. Its entries must not overlap.
    pub fn new(facts: &'a Facts, load: Load, since: Nanos, now: Nanos) -> Self {
        let fixed = UsageKind::FIXED.map(|kind| match kind {
            UsageKind::QueryId => facts.query_id.map(HashedName::query_id),
            UsageKind::ApplicationName => HashedName::unless_empty(&facts.application_name),
            UsageKind::Username => HashedName::unless_empty(&facts.username),
            UsageKind::RemoteAddress => {
                Some(facts.address.map_or_else(|| HashedName::new("local"), HashedName::address))
            }
            UsageKind::Database => HashedName::unless_empty(&facts.database),
            UsageKind::Tag => None,
        });
        let tags = counted_tags(facts.tags.iter())
            .map(|(key, value)| (HashedName::new(key), HashedName::new(value)));
        Self { load, since, now, fixed, tags: tags.collect() }
    }
}

/// Those of a statement's tags that have rows.
pub fn counted_tags<'a>(
    tags: impl Iterator<Item = (&'a str, &'a str)>,
) -> impl Iterator<Item = (&'a str, &'a str)> {
    let is_counted = |(key, _): &(&str, &str)| key.len() <= KEY_BYTES && !TRACE_KEYS.contains(key);
    tags.filter(is_counted).take(TAGS_PER_STATEMENT)
}
