//! Whether a new connection may stay: the `connections` guard, and the budget key `max_connections`.
//!
//! One table has every client, with what rules can know of its login. Each count is made afresh under
//! the table's lock, by the policy in force. So a count is exact under races, and includes the
//! connections that are older than their rule.

mod leak;
mod login;

pub use login::Login;

use super::{Client, Guard};
use crate::base::ids::ProcessId;
use crate::base::memory::{Locked, SharedMemory};
use crate::base::time::Nanos;
use crate::budgets::limits::{Cause, Objection};
use crate::decisions::{Decision, SqlState, Verb};
use crate::policy::GuardName;
use crate::policy::config::Mode;
use crate::policy::rules::{Facts, Match, Matches};
use std::collections::HashMap;

/// By a user's oid, the value for `Facts::member_of`.
pub type Roles = HashMap<u32, Vec<String>>;

/// The users whose roles must be looked up first, which cannot be done under the lock.
#[derive(Debug, PartialEq)]
pub struct UnknownUsers(pub Vec<u32>);

pub struct Arrival {
    pub login: Login,
    /// The slots that are not reserved. `None` if this user may have reserved ones too.
    pub unreserved: Option<u32>,
    pub roles: Roles,
}

#[derive(Clone)]
pub struct ConnectionsGuard {
    logins: Locked<leak::RefusalRun, Login>,
    /// When each delayed refusal ends.
    delays: Locked<(), Nanos>,
}

impl Guard for ConnectionsGuard {
    fn at_exit(&mut self, process: ProcessId) {
        self.logins.with_rows(|_, table| table[process as usize].is_open = false);
    }
}

impl ConnectionsGuard {
    pub fn with_memory(memory: &mut impl SharedMemory) -> Self {
        let processes = memory.processes();
        Self { logins: memory.locked(processes), delays: memory.locked(processes) }
    }

    /// Counts a connection, or refuses it. Call it again when a nameless one is first named.
    pub fn admit(&self, client: &mut Client, arrival: &Arrival) -> Result<(), UnknownUsers> {
        let (decisions, harm) = self.logins.with_rows(|run, table| {
            let place = client.process as usize;
            let mut login = arrival.login;
            let nameless = Some(table[place]).filter(|it| it.is_open);
            let matches = arrival.matches(&login, client);
            login.is_guarded = login.is_governed && !matches.is_exempt_from_all();
            let (mut decisions, mut harm) = (Vec::new(), None);
            if login.is_guarded && client.policy.settings.enabled {
                // A name closes a connection only for a limit that the name brings with it.
                let checked = nameless.map(|it| arrival.matches(&it, client)).unwrap_or_default();
                let unchecked = matches.iter().filter(|it| !checked.iter().any(|old| old == *it));
                let others = table.iter().enumerate().filter(|(at, it)| *at != place && it.is_open);
                let others: Vec<_> = others.map(|(_, login)| login).collect();
                decisions = arrival.full_buckets(unchecked, &others, client)?;

                let mode = client.policy.settings.protect.mode(GuardName::Connections);
                let slots = arrival.unreserved.filter(|_| mode != Mode::Off && !login.is_superuser);
                if let Some(leak) =
                    slots.and_then(|it| leak::find(&login, &others, it, nameless.is_none()))
                {
                    decisions.push(leak.decision(mode));
                    harm = Some(leak.harm(&login, mode, run, client.shared.host.date()));
                }
            }
            let refusal = decisions.iter().position(|it| it.is_enforced);
            table[place] = Login { is_open: refusal.is_none(), ..login };
            Ok((refusal.map(|at| vec![decisions.swap_remove(at)]).unwrap_or(decisions), harm))
        })?;
        harm.inspect(|harm| client.shared.decisions.harm.with(|it| it.report(harm)));
        for decision in decisions {
            client.decide(decision.with_code(SqlState::TooManyConnections));
        }
        Ok(())
    }
}

impl Arrival {
    fn matches(&self, login: &Login, client: &Client) -> Matches {
        let member_of = self.roles.get(&login.user).cloned().unwrap_or_default();
        let (facts, mut matches) = (Facts { member_of, ..login.facts() }, Matches::default());
        client.policy.rules.find(&facts, client.shared.host.date(), &mut matches);
        matches
    }

    fn full_buckets<'m>(
        &self,
        own: impl Iterator<Item = Match<'m>>,
        others: &[&Login],
        client: &Client,
    ) -> Result<Vec<Decision>, UnknownUsers> {
        let policy = client.policy;
        let limit_of = |budget: usize| policy.budgets[budget].spec.max_connections;
        let mut buckets: Vec<_> =
            own.filter_map(|bucket| Some((bucket, limit_of(bucket.budget)?, 0))).collect();
        if buckets.is_empty() {
            return Ok(Vec::new());
        }
        // Rules are matched once for all the logins that they cannot tell apart.
        let mut kinds = ahash::HashMap::default();
        for &login in others.iter().filter(|it| it.is_governed) {
            kinds.entry(login.identity).or_insert((login, 0)).1 += 1;
        }
        let users = kinds.values().map(|(login, _)| login.user);
        let unknown: Vec<_> = users.filter(|user| !self.roles.contains_key(user)).collect();
        if policy.rules.uses_memberships() && !unknown.is_empty() {
            return Err(UnknownUsers(unknown));
        }
        for (login, count) in kinds.into_values() {
            let matches = self.matches(login, client);
            for (bucket, _, open) in &mut buckets {
                *open += if matches.iter().any(|it| it == *bucket) { count } else { 0 };
            }
        }
        let full = buckets.into_iter().filter(|(_, limit, open)| open >= limit);
        let decisions = full.map(|(Match { budget, key }, _, open)| {
            let objection = Objection::new(budget, Cause::Connections { open });
            objection.decide(policy, key, policy.budgets[budget].spec.mode, Verb::RefuseConnection)
        });
        Ok(decisions.collect())
    }
}
