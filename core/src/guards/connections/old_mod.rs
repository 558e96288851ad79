//! Whether a new connection may stay: `max_connections` and the `connections` guard.
//!
//! One table has every client, with what rules can know of its login. Each count is made afresh under
//! the table's lock, by the policy in force. So a count is exact under races, and includes the
//! connections that are older than their rule.

mod guard;
mod login;

pub use guard::delay_refusal;
pub use login::Login;

use crate::base::ids::ProcessId;
use crate::base::time::UnixMicros;
use crate::budgets::limits::{Cause, Objection};
use crate::policy::config::Mode;
use crate::policy::rules::{Facts, Match, Matches};
use crate::policy::{GuardName, Policy};
use crate::statement::{Severity, Verdict};
use std::collections::HashMap;

/// By a user's oid, the value for `Facts::member_of`.
pub type Roles = HashMap<u32, Vec<String>>;

/// The users whose roles must be looked up first, which cannot be done under the lock.
#[derive(Debug, PartialEq)]
pub struct UnknownUsers(pub Vec<u32>);

pub struct Arrival<'a> {
    pub login: Login,
    pub process: ProcessId,
    /// The slots that are not reserved. `None` if this user may have reserved ones too.
    pub unreserved: Option<u32>,
    /// It logged in earlier without an application name, and now has one.
    pub is_first_naming: bool,
    pub policy: &'a Policy,
    pub date: UnixMicros,
}

impl Arrival<'_> {
    /// Returns one refusal, or else any warnings. Unless it is refused, it enters the table.
    pub fn admit(&self, table: &mut [Login], roles: &Roles) -> Result<Vec<Verdict>, UnknownUsers> {
        let place = self.process as usize;
        let nameless = self.is_first_naming.then(|| table[place]);
        table[place].leave();
        let mut login = self.login;
        login.refusal_delayed_until = table[place].refusal_delayed_until;
        login.is_governed &= nameless.is_none_or(|it| it.is_governed);
        let (mut facts, mut matches, mut checked): (Facts, Matches, Matches) = Default::default();
        self.find(&login, roles, &mut facts, &mut matches);
        login.is_guarded = login.is_governed && !matches.is_exempt_from_all();

        let mut verdicts = Vec::new();
        if login.is_guarded && self.policy.settings.enabled {
            // A name closes a connection only for a limit that the name brings with it.
            nameless.inspect(|it| self.find(it, roles, &mut facts, &mut checked));
            let unchecked = matches.iter().filter(|it| !checked.iter().any(|old| old == *it));
            verdicts = self.full_buckets(unchecked, table, roles).inspect_err(|_| {
                // It keeps its place while the caller looks up the roles.
                nameless.inspect(|it| table[place] = *it);
            })?;
            verdicts.extend(self.guard(table));
        }
        match verdicts.iter().position(Verdict::is_enforced) {
            Some(refusal) => verdicts = vec![verdicts.swap_remove(refusal)],
            None => table[place] = login,
        }
        Ok(verdicts)
    }

    fn find(&self, login: &Login, roles: &Roles, facts: &mut Facts, matches: &mut Matches) {
        login.describe(facts);
        facts.member_of.clone_from(roles.get(&login.user).unwrap_or(&Vec::new()));
        self.policy.rules.find(facts, self.date, matches);
    }

    fn full_buckets<'m>(
        &self,
        own: impl Iterator<Item = Match<'m>>,
        table: &[Login],
        roles: &Roles,
    ) -> Result<Vec<Verdict>, UnknownUsers> {
        let limit_of = |budget: usize| self.policy.budgets[budget].spec.max_connections;
        let mut buckets: Vec<_> =
            own.filter_map(|bucket| Some((bucket, limit_of(bucket.budget)?, 0))).collect();
        if buckets.is_empty() {
            return Ok(Vec::new());
        }
        let others = distinct(table);
        if self.policy.rules.uses_memberships() {
            let users = others.values().map(|(login, _)| login.user);
            let unknown: Vec<_> = users.filter(|user| !roles.contains_key(user)).collect();
            if !unknown.is_empty() {
                return Err(UnknownUsers(unknown));
            }
        }
        let (mut facts, mut matches) = Default::default();
        for (login, count) in others.into_values() {
            self.find(login, roles, &mut facts, &mut matches);
            for (bucket, _, open) in &mut buckets {
                *open += if matches.iter().any(|it| it == *bucket) { count } else { 0 };
            }
        }
        let full = buckets.into_iter().filter(|(_, limit, open)| open >= limit);
        let verdicts = full.map(|(bucket, _, open)| Verdict::OfBudget {
            objection: Objection::new(bucket.budget, Cause::Connections { open }),
            key: bucket.key.map(str::to_owned),
            severity: match self.policy.budgets[bucket.budget].spec.mode {
                Mode::Enforce => Severity::TooManyConnections,
                Mode::Warn | Mode::Off => Severity::Warning,
            },
        });
        Ok(verdicts.collect())
    }

    fn guard(&self, table: &[Login]) -> Option<Verdict> {
        let mode = self.policy.settings.protect.mode(GuardName::Connections);
        let slots = self.unreserved.filter(|_| mode != Mode::Off && !self.login.is_superuser)?;
        guard::check(&self.login, table, slots, mode, !self.is_first_naming).map(Verdict::OfGuard)
    }
}

/// The governed connections, with how many there are of each kind.
fn distinct(table: &[Login]) -> ahash::HashMap<u64, (&Login, u32)> {
    let mut kinds = ahash::HashMap::default();
    for login in table.iter().filter(|it| it.is_open() && it.is_governed) {
        kinds.entry(login.identity).or_insert((login, 0)).1 += 1;
    }
    kinds
}
