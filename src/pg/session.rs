//! Who is connected, and as whom.

use super::encoding::from_database;
use super::{Local, bytes, compat, global, raw};
use pgrx::pg_sys::{self, Datum, Oid};
use std::cell::Cell;
use std::ffi::{c_char, c_void};
use std::net::IpAddr;

#[unsafe(link_section = ".data.every_statement")]
static HAS_CHANGED: Local<Cell<bool>> = Local(Cell::new(true));
/// The connection logged in without an application name, and has not been given one since.
static AWAITS_NAME: Local<Cell<bool>> = Local(Cell::new(false));
#[unsafe(link_section = ".data.every_statement")]
static MAY_HAVE_FIRST_NAME: Local<Cell<bool>> = Local(Cell::new(false));
static NEXT_ASSIGN: Local<Cell<pg_sys::GucStringAssignHook>> = Local(Cell::new(None));

/// Whether `application_name` has been set, or any role changed, since [`forget_changes`].
#[inline]
pub fn has_changed() -> bool {
    HAS_CHANGED.get()
}

pub fn note_change() {
    HAS_CHANGED.set(true);
}

pub fn forget_changes() {
    HAS_CHANGED.set(false);
}

pub fn await_first_name() {
    AWAITS_NAME.set(true);
}

/// Whether [`take_first_name`] is worth calling.
#[inline(always)]
pub fn may_have_first_name() -> bool {
    MAY_HAVE_FIRST_NAME.get()
}

/// True once: when a connection that awaits a name has one that will outlast its transaction.
pub fn take_first_name() -> bool {
    MAY_HAVE_FIRST_NAME.set(false);
    let setting: *mut pg_sys::config_generic = compat::find_setting(c"application_name").cast();
    // SAFETY: the setting exists, and its stack is null or lasts until the transaction ends.
    let change = unsafe { (*setting).stack.as_ref() }.map(|it| it.state);
    change.is_none_or(|state| state == pg_sys::GucStackState::GUC_SET)
        && !application_name().is_empty()
        && AWAITS_NAME.replace(false)
}

/// Call it once in each backend.
pub fn watch_for_changes() {
    unsafe extern "C-unwind" fn role_changed(_: Datum, _: i32, _: u32) {
        HAS_CHANGED.set(true);
    }
    unsafe extern "C-unwind" fn application_changed(name: *const c_char, extra: *mut c_void) {
        HAS_CHANGED.set(true);
        MAY_HAVE_FIRST_NAME.set(AWAITS_NAME.get());
        // SAFETY: calls Postgres's own hook as Postgres would.
        NEXT_ASSIGN.get().inspect(|next| unsafe { next(name, extra) });
    }
    let roles = pg_sys::SysCacheIdentifier::AUTHOID as i32;
    let application: *mut pg_sys::config_string = compat::find_setting(c"application_name").cast();
    // SAFETY: the callbacks are static, and that setting is a string in every version.
    unsafe {
        pg_sys::CacheRegisterSyscacheCallback(roles, Some(role_changed), Datum::null());
        NEXT_ASSIGN.set((*application).assign_hook.replace(application_changed));
    }
}

#[inline]
pub fn role() -> Oid {
    // SAFETY: reads a variable.
    unsafe { raw::GetUserId() }
}

pub fn application_name() -> Vec<u8> {
    // SAFETY: the setting always has a value, which is copied at once.
    unsafe { bytes(pg_sys::application_name) }.to_vec()
}

pub fn login() -> Oid {
    // SAFETY: reads a variable, which is set before any statement.
    unsafe { pg_sys::GetAuthenticatedUserId() }
}

/// Like [`login`], but `None` before the client has authenticated.
pub fn login_if_known() -> Option<Oid> {
    let (mut user, mut context) = (pg_sys::InvalidOid, 0);
    // SAFETY: copies two variables.
    unsafe { pg_sys::GetUserIdAndSecContext(&raw mut user, &raw mut context) };
    (user != pg_sys::InvalidOid).then(login)
}

/// Empty for a role that was dropped. Needs a transaction, like those below.
pub fn name_of(role: Oid) -> String {
    // SAFETY: a catalog lookup, which gives null or a C string.
    unsafe { from_database(pg_sys::GetUserNameFromId(role, true)) }
}

pub fn is_superuser(role: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::superuser_arg(role) }
}

/// Whether `role` has the privileges of `pg_read_all_stats`.
pub fn may_read_all_stats(role: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::has_privs_of_role(role, Oid::from(pg_sys::ROLE_PG_READ_ALL_STATS)) }
}

pub fn database_name() -> String {
    // SAFETY: a catalog lookup, which gives null or a C string.
    unsafe { from_database(pg_sys::get_database_name(global!(MyDatabaseId))) }
}

/// `None` for a Unix socket.
pub fn client_address() -> Option<IpAddr> {
    // SAFETY: `inet_client_addr()` gives null or an `inet`, which `inet_out` turns into a C string.
    let text = unsafe {
        let address = pgrx::direct_function_call_as_datum(pg_sys::inet_client_addr, &[])?;
        from_database(
            pgrx::direct_function_call_as_datum(pg_sys::inet_out, &[Some(address)])?.cast_mut_ptr(),
        )
    };
    text.parse().ok().as_ref().map(IpAddr::to_canonical)
}
