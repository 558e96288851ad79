//! A connection as it was when it logged in, or when it was first named.

use crate::base::hash::stable_hash;
use crate::base::text::Text;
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
    pub(super) is_open: bool,
    /// It logged in without `bypass`.
    pub(super) is_governed: bool,
    /// It is governed, and no rule exempts it from all guards.
    pub(super) is_guarded: bool,
    pub(super) is_superuser: bool,
    pub(super) has_address: bool,
    pub(super) address: [u8; 16],
    pub(super) username: LoginName,
    pub(super) database: LoginName,
    pub(super) application_name: LoginName,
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

    /// What rules can know of the login, without its roles.
    pub(super) fn facts(&self) -> Facts {
        Facts {
            username: self.username.as_str().to_owned(),
            role: self.username.as_str().to_owned(),
            database: self.database.as_str().to_owned(),
            application_name: self.application_name.as_str().to_owned(),
            address: self.has_address.then(|| Ipv6Addr::from(self.address).to_canonical()),
            superuser: self.is_superuser,
            ..Facts::default()
        }
    }
}
