//! Counts or refuses a connection: at the end of its login, and when it is first named.

use super::{obey, rule_facts, session, state};
use crate::pg::report::Fallible;
use crate::pg::{self, clock, compat, global, process};
use crate::{policy, settings, shmem};
use traffic_control_core::guards::connections::{self, Arrival, Login, Roles, UnknownUsers};
use traffic_control_core::policy::GuardName;
use traffic_control_core::policy::config::Mode;

/// Just before the login's transaction commits: the user is known, and so are all its settings.
#[cold]
pub fn admit() -> Fallible<()> {
    if !process::serves_a_client() {
        return Ok(());
    }
    state::start();
    if pg::session::application_name().is_empty() {
        pg::session::await_first_name();
    }
    count(false)
}

/// Call it before each commit. Drivers such as pgjdbc set `application_name` only after the login.
#[inline(always)]
pub fn admit_if_first_named() -> Fallible<()> {
    if pg::session::may_have_first_name() { admit_first_named() } else { Ok(()) }
}

#[cold]
fn admit_first_named() -> Fallible<()> {
    // A procedure commits in the middle of its statement. The statement's last commit will do.
    match super::running_portal().is_none() && pg::session::take_first_name() {
        true => count(true),
        false => Ok(()),
    }
}

/// Call it while a `FATAL` 53300 is being reported, whether Postgres raised it or we did.
#[cold]
pub fn delay_refusal() {
    state::contained(|| {
        let segment = shmem::segment().filter(|_| process::serves_a_client())?;
        let user = pg::session::login_if_known()?.to_u32();
        let settings = &policy::current(segment).settings;
        if !settings.enabled || settings.protect.mode(GuardName::Connections) != Mode::Enforce {
            return None;
        }
        let slots = u32::try_from(global!(MaxConnections) - compat::reserved_connections()).ok()?;
        let now = clock::now();
        let delay = segment.logins.with(|table| logins::delay_refusal(table, user, slots, now));
        delay.map(pg::session::delay_fatal_error)
    });
}

fn count(is_first_naming: bool) -> Fallible<()> {
    let Some(segment) = shmem::segment() else {
        return Ok(());
    };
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
        is_first_naming,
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
