//! One rule.

use super::command;
use super::condition::{self, Alternative, AnyOf, TextPattern, any_of, texts};
use super::error::{Parsed, excerpt, quoted, suggestion};
use super::fields::{Fields, distinct_and_present};
use super::json::{Json, JsonKind};
use super::model::{AddressBlock, EachKey, Rule};
use super::value::{self, nonempty_text};
use ipnet::IpNet;
use std::net::{IpAddr, Ipv4Addr};

pub(super) const KEYS: &[&str] = &[
    "budget",
    "tags",
    "username",
    "role",
    "member_of",
    "database",
    "application_name",
    "remote_address",
    "query_id",
    "command",
    "table",
    "comment",
    "each",
    "exempt",
    "expires_at",
    "description",
];
const NOT_CONDITIONS: [&str; 5] = ["budget", "each", "exempt", "expires_at", "description"];
const EACH_KEYS: [(&str, EachKey); 7] = [
    ("username", EachKey::Username),
    ("role", EachKey::Role),
    ("database", EachKey::Database),
    ("application_name", EachKey::ApplicationName),
    ("remote_address", EachKey::RemoteAddress),
    ("query_id", EachKey::QueryId),
    ("command", EachKey::Command),
];
/// The bits in front of the IPv4 address in `::ffff:a.b.c.d`.
const MAPPED_PREFIX_BITS: u8 = 96;

pub(super) fn read(json: Json) -> Parsed<Rule> {
    let fields = Fields::read(json, KEYS)?;
    let names = |key| fields.optional(key, |json| texts(json, nonempty_text));
    fields.optional("description", value::text)?;
    let rule = Rule {
        budget: fields.optional("budget", value::name)?,
        tags: fields.or("tags", tags, Vec::new())?,
        username: names("username")?,
        role: names("role")?,
        member_of: names("member_of")?,
        database: names("database")?,
        // Many clients set none, and a rule may single them out.
        application_name: fields.optional("application_name", |json| texts(json, value::text))?,
        remote_address: fields.or("remote_address", |json| unless_any(json, address), None)?,
        query_id: fields.or("query_id", |json| unless_any(json, query_id), None)?,
        command: fields.optional("command", |json| any_of(json, command))?,
        table: fields.optional("table", |json| {
            any_of(json, |item| condition::table_names(&condition::text(item, nonempty_text)?))
        })?,
        comment: names("comment")?,
        each: fields.optional("each", each_key)?,
        exempt: fields.or("exempt", value::boolean, false)?,
        expires_at: fields.optional("expires_at", value::timestamp)?,
        json: json.source().to_owned(),
    };
    if rule.exempt && rule.each.is_some() {
        return Err("each: cannot be used in an exempt rule".to_owned());
    }
    if !rule.exempt && rule.budget.is_none() {
        return Err("\"budget\" is required, unless the rule is exempt".to_owned());
    }
    Ok(rule)
}

/// Reads the description from the rule's text. `Rule` has no field for it, since only a view needs it.
pub fn description(rule: &Rule) -> Option<String> {
    let fields = Fields::read(Json::parse(&rule.json).ok()?, KEYS).ok()?;
    fields.optional("description", value::text).ok()?
}

/// The conditions that were written as null, and so left out.
pub fn null_conditions(rule: &Rule) -> Vec<String> {
    let members = Json::parse(&rule.json).and_then(Json::members).unwrap_or_default();
    let nulls = members.into_iter().filter(|(_, json)| json.kind() == JsonKind::Null);
    let keys = nulls.map(|(key, _)| key.to_ascii_lowercase());
    keys.filter(|key| !NOT_CONDITIONS.contains(&key.as_str())).collect()
}

fn tags(json: Json) -> Parsed<Vec<(String, AnyOf<TextPattern>)>> {
    let members = json.members()?;
    // Leaving the tag out would widen the rule, perhaps to every statement.
    if let Some((key, _)) = members.iter().find(|member| member.1.kind() == JsonKind::Null) {
        return Err(format!("{}: a tag's value must not be null", excerpt(key)));
    }
    let members = distinct_and_present(members)?;
    let mut tags = Vec::with_capacity(members.len());
    for (key, json) in members {
        if key.is_empty() {
            return Err("a tag's key must not be empty".to_owned());
        }
        let value =
            texts(json, value::text).map_err(|cause| format!("{}: {cause}", excerpt(&key)))?;
        tags.push((key.into_owned(), value));
    }
    Ok(tags)
}

/// Reads addresses or query ids. `{"prefix": ""}` matches any value, so it gives no condition.
fn unless_any<T: Ord + Copy>(
    json: Json,
    read: fn(Alternative) -> Parsed<T>,
) -> Parsed<Option<AnyOf<T>>> {
    let values = any_of(json, |item| match item {
        Alternative::Prefix(prefix) if prefix.is_empty() => Ok([None]),
        item => read(item).map(|value| [Some(value)]),
    })?;
    Ok(values.iter().copied().collect::<Option<Vec<T>>>().and_then(AnyOf::new))
}

fn command(item: Alternative) -> Parsed<[TextPattern; 1]> {
    Ok([match item {
        Alternative::Value(json) => TextPattern::Exact(command::read(json)?),
        Alternative::Prefix(prefix) => TextPattern::Prefix(command::prefix(&prefix)?),
    }])
}

fn query_id(item: Alternative) -> Parsed<i64> {
    const WANTED: &str = "a whole number in the signed 64-bit range";
    let Alternative::Value(json) = item else {
        return Err("a query id is a hash, so its prefix says nothing; write a list".to_owned());
    };
    json.scalar(WANTED)?.parse().map_err(|_| json.expected(WANTED))
}

/// The prefix `10.1.` is the block `10.1.0.0/16`.
fn address(item: Alternative) -> Parsed<AddressBlock> {
    let prefix = match item {
        Alternative::Value(json) => return address_block(json),
        Alternative::Prefix(prefix) => prefix,
    };
    let octets = prefix.matches('.').count().min(4);
    let whole = format!("{prefix}{}0", "0.".repeat(3_usize.saturating_sub(octets)));
    let address = whole.parse::<Ipv4Addr>().ok().filter(|_| prefix.ends_with('.'));
    let net = address.and_then(|address| network(address.into(), 8 * octets as u8));
    net.map(AddressBlock::Net).ok_or_else(|| {
        format!("the prefix {} is not of the form \"10.1.\"; write a CIDR block", quoted(&prefix))
    })
}

fn address_block(json: Json) -> Parsed<AddressBlock> {
    const WANTED: &str = "an IP address, a CIDR block or \"local\"";
    let typed = json.scalar(WANTED)?;
    if typed.eq_ignore_ascii_case("local") {
        return Ok(AddressBlock::Local);
    }
    let (address, prefix) = match typed.split_once('/') {
        Some((address, prefix)) => (address.trim(), Some(prefix.trim())),
        None => (&*typed, None),
    };
    let address: IpAddr = address.parse().map_err(|_| json.expected(WANTED))?;
    let width = IpNet::from(address).max_prefix_len();
    let bits = prefix.map_or(Some(width), |prefix| prefix.parse().ok());
    let net = bits.and_then(|bits| network(address, bits));
    net.map(AddressBlock::Net).ok_or_else(|| {
        format!(
            "the prefix length of {} is out of range; it must be from 0 to {width}",
            quoted(&typed)
        )
    })
}

fn network(address: IpAddr, bits: u8) -> Option<IpNet> {
    let net = match address.to_canonical() {
        unmapped if unmapped != address && bits >= MAPPED_PREFIX_BITS => {
            IpNet::new(unmapped, bits - MAPPED_PREFIX_BITS)
        }
        _ => IpNet::new(address, bits),
    };
    Some(net.ok()?.trunc())
}

impl std::fmt::Display for EachKey {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if let Self::Tag(key) = self {
            return write!(out, "tags.{key}");
        }
        let known = EACH_KEYS.into_iter().find(|known| known.1 == *self);
        out.write_str(known.map_or("", |known| known.0))
    }
}

fn each_key(json: Json) -> Parsed<EachKey> {
    let typed = json.scalar("a key such as \"tags.tenant\" or \"username\"")?;
    if let Some((prefix, tag)) = typed.split_once('.')
        && prefix.trim().eq_ignore_ascii_case("tags")
        && !tag.is_empty()
    {
        return Ok(EachKey::Tag(tag.trim().to_owned()));
    }
    let found = EACH_KEYS.into_iter().find(|known| known.0.eq_ignore_ascii_case(&typed));
    found.map(|known| known.1).ok_or_else(|| {
        let advice = suggestion(&typed, &EACH_KEYS.map(|known| known.0));
        format!("unknown key {} (write a tag as \"tags.NAME\"); {advice}", quoted(&typed))
    })
}
