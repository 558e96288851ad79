//! Whether a new connection may stay: `max_connections` and the `connections` guard.
//!
//! Every client is in one table, with what rules can know of a login. Nothing else is kept: each
//! count is made afresh under the table's lock, by the policy of the moment. So it is exact under
//! races, and takes in the connections that are older than their rule.

mod login;

pub use login::Login;

use crate::config::Mode;
use crate::guards::{Action, Deed, Guard};
use crate::limits::{Cause, Objection};
use crate::policy::Policy;
use crate::rules::{Facts, Matches};
use crate::shared::ProcessId;
use crate::statement::{Severity, Verdict};
use crate::time::UnixMicros;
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
    pub policy: &'a Policy,
    pub date: UnixMicros,
}

impl Arrival<'_> {
    /// Returns one refusal, or else any warnings. Unless it is refused, it enters the table.
    pub fn admit(&self, table: &mut [Login], roles: &Roles) -> Result<Vec<Verdict>, UnknownUsers> {
        table[self.process as usize].leave();
        let mut verdicts = Vec::new();
        if self.login.is_governed && self.policy.settings.enabled {
            let mut matches = Matches::default();
            self.find(&self.login, roles, &mut Facts::default(), &mut matches);
            verdicts = self.full_buckets(&matches, table, roles)?;
            verdicts.extend(self.guard(table).filter(|_| !matches.is_exempt_from_all()));
        }
        match verdicts.iter().position(Verdict::is_enforced) {
            Some(refusal) => verdicts = vec![verdicts.swap_remove(refusal)],
            None => table[self.process as usize] = self.login,
        }
        Ok(verdicts)
    }

    fn find(&self, login: &Login, roles: &Roles, facts: &mut Facts, matches: &mut Matches) {
        login.describe(facts);
        facts.member_of.clone_from(roles.get(&login.user).unwrap_or(&Vec::new()));
        self.policy.rules.find(facts, self.date, matches);
    }

    fn full_buckets(
        &self,
        own: &Matches,
        table: &[Login],
        roles: &Roles,
    ) -> Result<Vec<Verdict>, UnknownUsers> {
        let limit_of = |budget: usize| self.policy.budgets[budget].spec.max_connections;
        let mut buckets: Vec<_> =
            own.iter().filter_map(|bucket| Some((bucket, limit_of(bucket.budget)?, 0))).collect();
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
        let mode = self.policy.settings.protect.mode(Guard::Connections);
        let slots = self.unreserved.filter(|_| mode != Mode::Off && !self.login.is_superuser)?;
        let (mut taken, mut held) = (0, 0);
        for other in table.iter().filter(|it| it.is_open()) {
            taken += 1;
            held += u32::from(other.workload == self.login.workload);
        }
        let kept = (slots / 20).clamp(1, 5);
        (taken + kept >= slots && held * 2 > slots).then(|| {
            Verdict::OfGuard(Action {
                guard: Guard::Connections,
                mode,
                deed: Deed::Refuse,
                value: held.into(),
                threshold: (slots / 2).into(),
                detail: format!(
                    "This user and application name hold {held} of the {slots} unreserved connection slots. \
                     The last {kept} are kept for others."
                ),
                hint: "Look for a connection leak, or make the pool smaller.".to_owned(),
            })
        })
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
