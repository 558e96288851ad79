//! Who is connected, and as whom. It is looked up again only when something has changed.

use super::session;
use crate::pg::encoding::{database_charset, from_database};
use crate::pg::{Local, bytes, global, raw};
use crate::settings;
use pgrx::pg_sys::{self, Datum, InvalidOid, Oid};
use std::cell::{Cell, RefCell};
use std::net::IpAddr;

static ROLE: Local<Cell<Oid>> = Local(Cell::new(InvalidOid));
static ROLES_CHANGED: Local<Cell<bool>> = Local(Cell::new(false));
static APPLICATION: Local<RefCell<Vec<u8>>> = Local(RefCell::new(Vec::new()));
static STANDARD_STRINGS: Local<Cell<bool>> = Local(Cell::new(true));

/// The role as of the last [`refresh`].
#[inline]
pub fn role() -> Oid {
    ROLE.get()
}

/// Needs a transaction.
#[inline]
pub fn refresh() {
    // SAFETY: both read variables; the name is not kept.
    let (role, application) = unsafe { (raw::GetUserId(), bytes(pg_sys::application_name)) };
    if role != ROLE.get() || ROLES_CHANGED.get() {
        look_up_roles(role);
    }
    let standard_strings = global!(standard_conforming_strings);
    if *APPLICATION.borrow() != application || standard_strings != STANDARD_STRINGS.get() {
        change(|facts, _, syntax| {
            facts.application_name = syntax.charset.decode(application).into_owned();
            syntax.standard_conforming_strings = standard_strings;
        });
        APPLICATION.replace(application.to_vec());
        STANDARD_STRINGS.set(standard_strings);
    }
    if let Some(text) = settings::new_tags() {
        change(|_, tags, syntax| {
            tags.clear();
            tags.add_setting(&text, syntax.charset);
        });
    }
}

#[cold]
fn change(
    change: impl FnOnce(
        &mut traffic_control_core::rules::Facts,
        &mut traffic_control_core::tags::Tags,
        &mut traffic_control_core::tags::Syntax,
    ),
) {
    session::with(|session| session.classifier.change_session(change));
}

#[cold]
fn look_up_roles(role: Oid) {
    if ROLE.get() == InvalidOid {
        look_up_connection();
    }
    ROLES_CHANGED.set(false);
    // SAFETY: catalog lookups in a transaction. The name of a role that was dropped is null.
    let (login_name, role_name, superuser) = unsafe {
        let login = pg_sys::GetAuthenticatedUserId();
        let name = |role: Oid| from_database(pg_sys::GetUserNameFromId(role, true));
        (name(login), name(role), pg_sys::superuser_arg(login))
    };
    change(|facts, _, _| {
        if !login_name.is_empty() {
            facts.username = login_name;
        }
        (facts.role, facts.superuser) = (role_name, superuser);
    });
    ROLE.set(role);
}

fn look_up_connection() {
    // SAFETY: a catalog lookup in a transaction.
    let database = unsafe { from_database(pg_sys::get_database_name(pg_sys::MyDatabaseId)) };
    let (address, charset) = (client_address(), database_charset());
    change(|facts, _, syntax| {
        (facts.database, facts.address, syntax.charset) = (database, address, charset)
    });

    static WATCHING: Local<Cell<bool>> = Local(Cell::new(false));
    if !WATCHING.replace(true) {
        let roles = pg_sys::SysCacheIdentifier::AUTHOID as i32;
        // SAFETY: the callback is static, and only sets a flag.
        unsafe {
            pg_sys::CacheRegisterSyscacheCallback(roles, Some(note_role_change), Datum::null())
        };
    }
}

unsafe extern "C-unwind" fn note_role_change(_: Datum, _: i32, _: u32) {
    ROLES_CHANGED.set(true);
}

/// `None` for a Unix socket.
fn client_address() -> Option<IpAddr> {
    // SAFETY: `inet_client_addr()` gives null or an `inet`, which `inet_out` turns into a C string.
    let text = unsafe {
        let address = pgrx::direct_function_call_as_datum(pg_sys::inet_client_addr, &[])?;
        from_database(
            pgrx::direct_function_call_as_datum(pg_sys::inet_out, &[Some(address)])?.cast_mut_ptr(),
        )
    };
    text.parse().ok().as_ref().map(IpAddr::to_canonical)
}
