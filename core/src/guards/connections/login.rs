//! A connection as it was when it logged in, or when it was first named.

use crate::base::hash::stable_hash;
use crate::base::text::Text;
use crate::base::time::Nanos;
use crate::policy::rules::Facts;
use bytemuck::Zeroable;
use std::net::{IpAddr, Ipv6Addr};

/// A name of 63 bytes in any encoding, as UTF-8.
type LoginName = Text<190>;

/// The fields that a count reads come first, in one cache line.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
pub struct Login {
    /// Equal for logins that no rule can tell apart.
    pub(super) identity: u64,
    /// Equal for the same user and application name.
    pub(super) workload: u64,
    pub(super) user: u32,
    is_open: bool,
    /// It logged in without `bypass`.
    pub(super) is_governed: bool,
    /// It is governed, and no rule exempts it from all guards.
    pub(super) is_guarded: bool,
    pub(super) is_superuser: bool,
    /// When one delayed refusal ends. It belongs to this place in the table, not to its connection.
    pub(super) refusal_delayed_until: Nanos,
    has_address: bool,
    address: [u8; 16],
    username: LoginName,
    database: LoginName,
    application_name: LoginName,
}

impl Login {
    pub fn new(facts: &Facts, user: u32, is_governed: bool) -> Self {
        let Facts { username, database, application_name, address, superuser, .. } = facts;
        let workload = stable_hash(&(user, application_name));
        Self {
            identity: stable_hash(&(workload, username, database, address, superuser)),
            workload,
            user,
            is_open: true,
            is_governed,
            is_guarded: is_governed,
            refusal_delayed_until: 0,
            is_superuser: *superuser,
            has_address: address.is_some(),
            address: address.map_or([0; 16], |address| match address {
                IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
                IpAddr::V6(address) => address.octets(),
            }),
            username: Text::new(username),
            database: Text::new(database),
            application_name: Text::new(application_name),
        }
    }

    pub fn is_open(&self) -> bool {
        self.is_open
    }

    pub fn leave(&mut self) {
        self.is_open = false;
    }

    pub(super) fn describe(&self, facts: &mut Facts) {
        self.username.as_str().clone_into(&mut facts.username);
        self.username.as_str().clone_into(&mut facts.role);
        self.database.as_str().clone_into(&mut facts.database);
        self.application_name.as_str().clone_into(&mut facts.application_name);
        facts.address = self.has_address.then(|| Ipv6Addr::from(self.address).to_canonical());
        facts.superuser = self.is_superuser;
    }
}
