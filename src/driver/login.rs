//! The end of a login, where a connection is counted or refused.

use super::{obey, rule_facts, session, state};
use crate::pg::report::Fallible;
use crate::pg::{self, clock, compat, process};
use crate::{settings, shmem};
use traffic_control_core::logins::{Arrival, Login, Roles, UnknownUsers};

/// Just before the login's transaction commits: the user is known, and so are all its settings.
#[cold]
pub fn admit() -> Fallible<()> {
    let Some(segment) = shmem::segment().filter(|_| process::serves_a_client()) else {
        return Ok(());
    };
    state::start();
    state::with(state::Connection::follow_settings);
    session::refresh();
    let Some((facts, policy)) = state::peek(|it| (it.session().facts.clone(), it.policy().clone()))
    else {
        return Ok(());
    };
    let user = pg::session::login();
    let arrival = Arrival {
        login: Login::new(&facts, user.to_u32(), !settings::bypass()),
        process: process::me(),
        unreserved: compat::slots_open_to(user),
        policy: &policy,
        date: clock::date(),
    };
    let mut roles = Roles::from([(user.to_u32(), facts.member_of)]);
    let verdicts = loop {
        match segment.logins.with(|table| arrival.admit(table, &roles)) {
            Ok(verdicts) => break verdicts,
            Err(UnknownUsers(users)) => {
                for user in users {
                    roles.entry(user).or_insert_with(|| rule_facts::roles_of(user.into()));
                }
            }
        }
    };
    verdicts.into_iter().try_for_each(|verdict| obey::event(|it| it.announce(verdict)))
}
