//! Who is connected, and as whom. It is looked up again only when something has changed.

use super::session::{self, Session};
use crate::pg::encoding::{database_charset, from_database};
use crate::pg::{Local, global, raw};
use crate::settings;
use pgrx::pg_sys::{self, Datum, InvalidOid, Oid};
use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::net::IpAddr;
use traffic_control_core::rules::Facts;
use traffic_control_core::tags::{Syntax, Tags};

static ROLE: Local<Cell<Oid>> = Local(Cell::new(InvalidOid));
static ROLES_CHANGED: Local<Cell<bool>> = Local(Cell::new(false));
static APPLICATION: Local<RefCell<Cow<CStr>>> = Local(RefCell::new(Cow::Borrowed(c"")));
static STANDARD_STRINGS: Local<Cell<bool>> = Local(Cell::new(true));

/// The role as of the last [`refresh`].
#[inline]
pub fn role() -> Oid {
    ROLE.get()
}

/// Whether [`refresh`] would find nothing new, given the current role.
#[inline]
pub fn is_unchanged(role: Oid) -> bool {
    role == ROLE.get() && !ROLES_CHANGED.get() && !settings_changed()
}

#[inline]
fn settings_changed() -> bool {
    // SAFETY: compares two C strings.
    let same_application =
        unsafe { libc::strcmp(APPLICATION.borrow().as_ptr(), pg_sys::application_name) } == 0;
    !same_application
        || global!(standard_conforming_strings) != STANDARD_STRINGS.get()
        || settings::tags_changed()
}

/// Needs a transaction.
#[inline]
pub fn refresh() {
    // SAFETY: reads a variable.
    let role = unsafe { raw::GetUserId() };
    if role != ROLE.get() || ROLES_CHANGED.get() {
        look_up_roles(role);
    }
    session::with(Session::follow_session_settings);
}

impl Session {
    /// The part of [`refresh`] that needs no transaction.
    #[inline]
    pub fn follow_session_settings(&mut self) {
        if settings_changed() {
            self.classifier.change_session(read_settings);
        }
    }
}

#[cold]
fn read_settings(facts: &mut Facts, tags: &mut Tags, syntax: &mut Syntax) {
    // SAFETY: the setting always has a value, which is copied at once.
    let application = unsafe { CStr::from_ptr(pg_sys::application_name) };
    APPLICATION.replace(Cow::Owned(application.to_owned()));
    facts.application_name = syntax.charset.decode(application.to_bytes()).into_owned();
    STANDARD_STRINGS.set(global!(standard_conforming_strings));
    syntax.standard_conforming_strings = STANDARD_STRINGS.get();
    tags.clear();
    tags.add_setting(&settings::take_tags(), syntax.charset);
}

fn change(change: impl FnOnce(&mut Facts, &mut Tags, &mut Syntax)) {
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
