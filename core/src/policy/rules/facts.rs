//! What rules can ask about a statement.

use crate::policy::config::EachKey;
use crate::policy::tags::Tags;
use std::fmt::Write;
use std::net::IpAddr;
use std::rc::Rc;

/// Meant to be reused from one statement to the next.
#[derive(Clone, Debug, Default)]
pub struct Facts {
    pub tags: Tags,
    pub username: String,
    pub role: String,
    /// The login user, and every role that it is a member of.
    pub member_of: Vec<String>,
    pub database: String,
    pub application_name: String,
    /// `None` is a Unix socket. An IPv4-mapped address is given as IPv4.
    pub address: Option<IpAddr>,
    pub query_id: Option<i64>,
    pub command: &'static str,
    /// `command` is that of a prepared statement, and a rule for `EXECUTE` matches as well.
    pub via_execute: bool,
    pub superuser: bool,
    /// What the statement reads or writes, with the views on the way and the parents of partitions.
    pub tables: Rc<[TouchedTable]>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TouchedTable {
    pub schema: String,
    pub name: String,
}

impl Facts {
    /// Appends the statement's value for `key`, or returns `None` if it has none.
    pub(super) fn write_value(&self, key: &EachKey, out: &mut String) -> Option<()> {
        let name = match key {
            EachKey::Tag(key) => return self.tags.get(key).map(|value| out.push_str(value)),
            EachKey::QueryId => return write!(out, "{}", self.query_id?).ok(),
            EachKey::RemoteAddress => match self.address {
                Some(address) => return write!(out, "{address}").ok(),
                None => "local",
            },
            EachKey::Username => &self.username,
            EachKey::Role => &self.role,
            EachKey::Database => &self.database,
            EachKey::ApplicationName => &self.application_name,
            EachKey::Command => self.command,
        };
        (!name.is_empty()).then(|| out.push_str(name))
    }
}
