//! Counts or refuses a connection: at the end of its login, and when it is first named.

mod late_error;

use super::{InPostgres, with_client};
use crate::pg::report::{Fallible, contain};
use crate::pg::{NextHook, catalog, clock, compat, global, hook, process, session};
use crate::shmem::{self, Allocator};
use crate::{policy, settings};
use pgrx::PgSqlErrorCode::ERRCODE_TOO_MANY_CONNECTIONS;
use pgrx::pg_sys::{self, ErrorData};
use traffic_control_core::guards::connections::{
    Arrival, ConnectionsGuard, Login, Roles, UnknownUsers,
};
use traffic_control_core::policy::GuardName;
use traffic_control_core::policy::config::Mode;
use traffic_control_core::policy::rules::Facts;

pub type Guard = ConnectionsGuard;

static NEXT: NextHook<pg_sys::emit_log_hook_type> = NextHook::none();

impl InPostgres for Guard {
    fn new(memory: &mut Allocator) -> Self {
        Self::with_memory(memory)
    }

    fn install() {
        hook!(emit_log_hook, emit, NEXT);
    }

    fn at_login() -> Fallible<()> {
        if session::application_name().is_empty() {
            session::await_first_name();
        }
        admit()
    }

    /// Drivers such as pgjdbc set `application_name` only after the login.
    #[inline(always)]
    fn before_commit() -> Fallible<()> {
        if session::may_have_first_name() && session::take_first_name() { admit() } else { Ok(()) }
    }
}

#[cold]
fn admit() -> Fallible<()> {
    let Some(facts) = with_client(|_, client| client.facts.clone())? else { return Ok(()) };
    let user = session::login();
    // Postgres keeps only ASCII in this name.
    let application_name = String::from_utf8_lossy(&session::application_name()).into_owned();
    let facts = Facts { application_name, ..facts };
    let mut arrival = Arrival {
        login: Login::new(&facts, user.to_u32(), !settings::bypass()),
        unreserved: compat::slots_open_to(user),
        roles: Roles::from([(user.to_u32(), facts.member_of)]),
    };
    while let Some(Err(UnknownUsers(users))) =
        with_client(|guards, client| guards.connections.admit(client, &arrival))?
    {
        let roles_of = |user: u32| catalog::roles_of(user.into()).into_iter().map(session::name_of);
        arrival.roles.extend(users.into_iter().map(|user| (user, roles_of(user).collect())));
    }
    Ok(())
}

/// Sees each refused login, whether Postgres refused it or we did.
unsafe extern "C-unwind" fn emit(message: *mut ErrorData) {
    // SAFETY: Postgres passes the message, which goes on to the next hook.
    unsafe {
        let ErrorData { elevel, sqlerrcode, .. } = *message;
        if (elevel, sqlerrcode) == (pg_sys::FATAL as i32, ERRCODE_TOO_MANY_CONNECTIONS as i32) {
            let _the_process_ends_anyway = contain(|| Ok(delay_refusal()));
        }
        NEXT.get().inspect(|next| next(message));
    }
}

#[cold]
fn delay_refusal() -> Option<()> {
    let segment = shmem::segment().filter(|_| process::serves_a_client())?;
    let user = session::login_if_known()?.to_u32();
    let settings = &policy::current(segment).settings;
    if !settings.enabled || settings.protect.mode(GuardName::Connections) != Mode::Enforce {
        return None;
    }
    let slots = u32::try_from(global!(MaxConnections) - compat::reserved_connections()).ok()?;
    let delay = super::fresh()?.connections.delay_refusal(user, slots, clock::now());
    delay.map(late_error::delay_fatal_error)
}
