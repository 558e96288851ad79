//! The distinct conditions of all rules, in a flat hash table that can be sent to another process.

use super::Facts;
use crate::policy::config::{AddressBlock, TextPattern};
use ahash::RandomState;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::hash::{BuildHasher, Hasher};
use std::net::IpAddr;

pub type TermId = u32;

/// Fixed seeds, since one process fills the table and others read it. Clients cannot add to it.
const HASHER: RandomState = RandomState::with_seeds(1, 2, 3, 4);
const VACANT: u32 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Field {
    Tag,
    Username,
    Role,
    Database,
    ApplicationName,
    QueryId,
    Command,
    Socket,
    Ipv4,
    Ipv6,
    MemberOf,
    Table,
    Comment,
}

const SELDOM_USED: u16 =
    1 << Field::MemberOf as u8 | 1 << Field::Table as u8 | 1 << Field::Comment as u8;
const FIELD_COUNT: usize = Field::Comment as usize + 1;

#[derive(Clone, Copy)]
struct Term<'a> {
    field: Field,
    is_prefix: bool,
    /// A tag's key, a table's schema, or the length of an address's prefix.
    key: &'a [u8],
    value: &'a [u8],
}

impl<'a> Term<'a> {
    fn new(field: Field, key: &'a [u8], value: &'a [u8]) -> Self {
        Self { field, is_prefix: false, key, value }
    }

    #[inline]
    fn is(self, other: Term) -> bool {
        // An empty slice may point at no mapped page, which costs memcmp 100 ns on some CPUs.
        let same = |a: &[u8], b: &[u8]| a.len() == b.len() && (a.is_empty() || a == b);
        (self.field, self.is_prefix) == (other.field, other.is_prefix)
            && same(self.value, other.value)
            && same(self.key, other.key)
    }

    #[inline]
    fn hash(self) -> usize {
        let mut hasher = HASHER.build_hasher();
        hasher.write_u8(self.field as u8 * 2 + u8::from(self.is_prefix));
        if !self.key.is_empty() {
            hasher.write(self.key);
        }
        hasher.write(self.value);
        hasher.finish() as usize
    }
}

/// A term, as positions in `TermTable::bytes`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct StoredTerm {
    /// Its own position, until `renumber`.
    id: TermId,
    field: Field,
    is_prefix: bool,
    start: u32,
    key_length: u32,
    value_length: u32,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TermTable {
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
    stored: Vec<StoredTerm>,
    /// Positions in `stored` plus one, by linear probing. The length is a power of two, and at most half are taken.
    slots: Vec<u32>,
    /// A bit for each `Field` in use.
    fields: u16,
    /// The `key_bit` of each tag in use. It spares most lookups of others, such as `traceparent`.
    tag_keys: u64,
    /// For each `Field`, the distinct lengths of its prefixes, ascending.
    prefix_lengths: [Vec<u32>; FIELD_COUNT],
    ipv4_prefixes: Vec<u8>,
    ipv6_prefixes: Vec<u8>,
}

impl TermTable {
    pub fn has_field(&self, field: Field) -> bool {
        self.fields & (1 << field as u8) != 0
    }

    pub fn may_have_tag(&self, key: &str) -> bool {
        self.tag_keys & key_bit(key) != 0
    }

    /// Appends the ids of the terms that hold for a statement.
    #[inline]
    pub fn find_all(&self, facts: &Facts, out: &mut Vec<TermId>) {
        for (key, value) in facts.tags.iter() {
            if self.may_have_tag(key) {
                self.push_ids(Term::new(Field::Tag, key.as_bytes(), value.as_bytes()), out);
            }
        }
        if self.fields & SELDOM_USED != 0 {
            self.find_seldom_used(facts, out);
        }
        let mut look_up = |field, value: &[u8]| {
            if self.has_field(field) {
                self.push_ids(Term::new(field, &[], value), out);
            }
        };
        look_up(Field::Username, facts.username.as_bytes());
        look_up(Field::Role, facts.role.as_bytes());
        look_up(Field::Database, facts.database.as_bytes());
        look_up(Field::ApplicationName, facts.application_name.as_bytes());
        look_up(Field::Command, facts.command.as_bytes());
        if facts.via_execute && facts.command != "EXECUTE" {
            look_up(Field::Command, b"EXECUTE");
        }
        if let Some(query_id) = facts.query_id {
            look_up(Field::QueryId, &query_id.to_le_bytes());
        }
        let Some(address) = facts.address else {
            return look_up(Field::Socket, &[]);
        };
        let prefixes = match address {
            IpAddr::V4(_) => &self.ipv4_prefixes,
            IpAddr::V6(_) => &self.ipv6_prefixes,
        };
        for &prefix in prefixes {
            with_block_term(address, prefix, |term| self.push_id(term, out));
        }
    }

    #[inline(never)]
    fn find_seldom_used(&self, facts: &Facts, out: &mut Vec<TermId>) {
        let mut look_up = |field, key: &str, value: &str| {
            if self.has_field(field) {
                self.push_ids(Term::new(field, key.as_bytes(), value.as_bytes()), out);
            }
        };
        facts.member_of.iter().for_each(|role| look_up(Field::MemberOf, "", role));
        facts.tags.comments().for_each(|comment| look_up(Field::Comment, "", comment));
        for table in facts.tables.iter() {
            look_up(Field::Table, "", &table.name);
            look_up(Field::Table, &table.schema, &table.name);
        }
    }

    pub fn add_text(&mut self, field: Field, key: &str, text: &TextPattern) -> TermId {
        self.add_value(field, key, text.as_str(), matches!(text, TextPattern::Prefix(_)))
    }

    pub fn add_value(&mut self, field: Field, key: &str, value: &str, is_prefix: bool) -> TermId {
        if field == Field::Tag {
            self.tag_keys |= key_bit(key);
        }
        let value = value.as_bytes();
        let lengths = &mut self.prefix_lengths[field as usize];
        if is_prefix && let Err(place) = lengths.binary_search(&(value.len() as u32)) {
            lengths.insert(place, value.len() as u32);
        }
        self.add(Term { field, is_prefix, key: key.as_bytes(), value })
    }

    pub fn add_query_id(&mut self, query_id: i64) -> TermId {
        self.add(Term::new(Field::QueryId, &[], &query_id.to_le_bytes()))
    }

    pub fn add_address(&mut self, block: AddressBlock) -> TermId {
        let AddressBlock::Net(net) = block else {
            return self.add(Term::new(Field::Socket, &[], &[]));
        };
        let prefixes = match net {
            IpNet::V4(_) => &mut self.ipv4_prefixes,
            IpNet::V6(_) => &mut self.ipv6_prefixes,
        };
        if !prefixes.contains(&net.prefix_len()) {
            prefixes.push(net.prefix_len());
        }
        with_block_term(net.addr(), net.prefix_len(), |term| self.add(term))
    }

    pub fn count(&self) -> usize {
        self.stored.len()
    }

    /// `new_ids` has the new id for each old one. No term may be added afterwards.
    pub fn renumber(&mut self, new_ids: &[TermId]) {
        self.stored.iter_mut().zip(new_ids).for_each(|(stored, &id)| stored.id = id);
        self.stored.shrink_to_fit();
        self.bytes.shrink_to_fit();
    }

    /// Appends the id of the term, and those of its prefixes.
    #[inline(always)]
    fn push_ids(&self, term: Term, out: &mut Vec<TermId>) {
        self.push_id(term, out);
        if !self.prefix_lengths[term.field as usize].is_empty() {
            self.push_ids_of_prefixes(term, out);
        }
    }

    #[inline(never)]
    fn push_ids_of_prefixes(&self, term: Term, out: &mut Vec<TermId>) {
        let lengths = self.prefix_lengths[term.field as usize].iter();
        for value in lengths.map_while(|&length| term.value.get(..length as usize)) {
            self.push_id(Term { is_prefix: true, value, ..term }, out);
        }
    }

    #[inline(always)]
    fn push_id(&self, term: Term, out: &mut Vec<TermId>) {
        if let Ok(id) = self.probe(term) {
            out.push(id);
        }
    }

    fn add(&mut self, term: Term) -> TermId {
        if self.stored.len() * 2 >= self.slots.len() {
            self.grow();
        }
        self.probe(term).unwrap_or_else(|vacancy| {
            let id = self.stored.len() as TermId;
            self.slots[vacancy] = id + 1;
            self.fields |= 1 << term.field as u8;
            self.stored.push(StoredTerm {
                id,
                field: term.field,
                is_prefix: term.is_prefix,
                start: self.bytes.len() as u32,
                key_length: term.key.len() as u32,
                value_length: term.value.len() as u32,
            });
            self.bytes.extend_from_slice(term.key);
            self.bytes.extend_from_slice(term.value);
            id
        })
    }

    fn grow(&mut self) {
        let mut slots = vec![VACANT; (self.slots.len() * 2).max(16)];
        let mask = slots.len() - 1;
        for (taken, stored) in (1..).zip(&self.stored) {
            let mut slot = self.term(stored).map_or(0, Term::hash) & mask;
            while slots[slot] != VACANT {
                slot = (slot + 1) & mask;
            }
            slots[slot] = taken;
        }
        self.slots = slots;
    }

    /// The term's id, or else the slot where it belongs.
    #[inline]
    fn probe(&self, term: Term) -> Result<TermId, usize> {
        let mask = self.slots.len().wrapping_sub(1);
        let mut slot = term.hash() & mask;
        while let Some(at) = self.slots.get(slot).and_then(|taken| taken.checked_sub(1)) {
            if let Some(stored) = self.stored.get(at as usize)
                && self.term(stored).is_some_and(|known| known.is(term))
            {
                return Ok(stored.id);
            }
            slot = (slot + 1) & mask;
        }
        Err(slot)
    }

    #[inline]
    fn term(&self, stored: &StoredTerm) -> Option<Term<'_>> {
        let bytes = self.bytes.get(stored.start as usize..)?;
        let (key, rest) = bytes.split_at_checked(stored.key_length as usize)?;
        let value = rest.get(..stored.value_length as usize)?;
        Some(Term { field: stored.field, is_prefix: stored.is_prefix, key, value })
    }
}

fn key_bit(key: &str) -> u64 {
    let first = key.bytes().next().unwrap_or_default();
    1 << ((usize::from(first) + 7 * key.len()) % 64)
}

/// Passes on the term for the block that has this prefix length and holds `address`.
fn with_block_term<T>(address: IpAddr, prefix: u8, take: impl FnOnce(Term) -> T) -> T {
    let (field, bits) = match address {
        IpAddr::V4(address) => (Field::Ipv4, u128::from(address.to_bits()) << 96),
        IpAddr::V6(address) => (Field::Ipv6, address.to_bits()),
    };
    let host_bits = u128::MAX.checked_shr(prefix.into()).unwrap_or(0);
    let network = (bits & !host_bits).to_be_bytes();
    let length = if address.is_ipv4() { 4 } else { network.len() };
    take(Term::new(field, &[prefix], &network[..length]))
}
