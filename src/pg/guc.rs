//! What pgrx lacks for settings: the configuration files, their values, and a hook for a reload.

use super::report::{Fallible, Report, contain};
use super::{Local, bytes, compat, encoding, global, items, owners};
use pgrx::pg_sys::{self, ConfigVariable, GucSource, RawParseMode};
use std::cell::Cell;
use std::ffi::{CStr, CString, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::ptr::{null, null_mut};

pub const AUTO_FILE: &CStr = c"postgresql.auto.conf";

pub fn main_file() -> &'static CStr {
    // SAFETY: it is set before libraries load, and never changes.
    unsafe { CStr::from_ptr(pg_sys::ConfigFileName) }
}

/// Takes a relative `name` from the data directory.
pub fn data_path(name: &[u8]) -> PathBuf {
    // SAFETY: it is set before libraries load, and never changes.
    let directory = unsafe { bytes(pg_sys::DataDir) };
    PathBuf::from(OsStr::from_bytes(directory)).join(OsStr::from_bytes(name))
}

/// The names, in lower case, and the values in a file and those that it includes. `None` if one has
/// a syntax error.
pub fn read_file(file: &CStr, required: bool) -> Option<Vec<(CString, CString)>> {
    let (mut head, mut tail): (*mut ConfigVariable, _) = (null_mut(), null_mut());
    let (quietly, mut entries) = (pg_sys::DEBUG2 as i32, Vec::new());
    let owned = |text: Vec<u8>| CString::new(text).unwrap_or_default();
    // SAFETY: below `ERROR`, it reports by its result. The list is ours, and is copied before it is freed.
    unsafe {
        let (file, head, tail) = (file.as_ptr(), &raw mut head, &raw mut tail);
        let parsed = pg_sys::ParseConfigFile(file, required, null(), 0, 0, quietly, head, tail);
        for item in std::iter::successors((*head).as_ref(), |item| item.next.as_ref()) {
            let (name, value) = (bytes(item.name).to_ascii_lowercase(), bytes(item.value).to_vec());
            entries.push((owned(name), owned(value)));
        }
        pg_sys::FreeConfigVariables(*head);
        parsed.then_some(entries)
    }
}

/// The present value of any setting, or of a placeholder.
pub fn value_of(name: &CStr) -> Option<Vec<u8>> {
    // SAFETY: returns null or a C string, which is copied at once.
    unsafe {
        let value = pg_sys::GetConfigOption(name.as_ptr(), true, false);
        (!value.is_null()).then(|| bytes(value).to_vec())
    }
}

pub fn exists(name: &CStr) -> bool {
    // The first knows old names and any letter case, and the second a text setting that is null.
    value_of(name).is_some() || !compat::find_setting(name).is_null()
}

pub fn is_on_command_line(name: &CStr) -> bool {
    // SAFETY: a setting's record is never freed once it is defined.
    let setting = unsafe { compat::find_setting(name).as_ref() };
    setting.is_some_and(|setting| setting.source > GucSource::PGC_S_FILE)
}

pub fn parse_bool(text: &CStr) -> Option<bool> {
    let mut value = false;
    // SAFETY: reads a C string, and writes to `value`.
    unsafe { pg_sys::parse_bool(text.as_ptr(), &raw mut value) }.then_some(value)
}

/// `flags` has the setting's unit.
pub fn parse_int(text: &CStr, flags: c_int) -> Option<c_int> {
    let mut value = 0;
    // SAFETY: reads a C string, and writes to `value`.
    unsafe { pg_sys::parse_int(text.as_ptr(), &raw mut value, flags, null_mut()) }.then_some(value)
}

pub fn parse_real(text: &CStr) -> Option<f64> {
    let mut value = 0.0;
    // SAFETY: reads a C string, and writes to `value`.
    unsafe { pg_sys::parse_real(text.as_ptr(), &raw mut value, 0, null_mut()) }.then_some(value)
}

pub fn reserve_prefix(prefix: &CStr) {
    // SAFETY: copies a C string.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) }
}

/// Overrides the server's value, and any that the database's owner has chosen.
pub fn set_for_session(name: &CStr, value: &CStr) {
    let (context, source) = (pg_sys::GucContext::PGC_SUSET, GucSource::PGC_S_SESSION);
    // SAFETY: both are C strings.
    unsafe { pg_sys::SetConfigOption(name.as_ptr(), value.as_ptr(), context, source) }
}

/// Asks for the privilege that `ALTER SYSTEM` needs.
pub fn check_may_alter(name: &CStr) -> Fallible<()> {
    let (user, privilege) = (owners::current_user(), pg_sys::ACL_ALTER_SYSTEM as pg_sys::AclMode);
    // SAFETY: a catalog lookup, in a transaction.
    match unsafe { pg_sys::pg_parameter_aclcheck(name.as_ptr(), user, privilege) } {
        pg_sys::AclResult::ACLCHECK_OK => Ok(()),
        _ => {
            let text = format!("permission denied to set parameter \"{}\"", name.to_string_lossy());
            Err(Report::new(pgrx::PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE, text).error())
        }
    }
}

/// Whether this server allows `ALTER SYSTEM`, and the value would then count.
pub fn can_alter_system(name: &CStr) -> bool {
    let opened = std::fs::File::options().append(true).open(data_path(AUTO_FILE.to_bytes()));
    opened.err().is_none_or(|error| error.kind() == std::io::ErrorKind::NotFound)
        && value_of(c"allow_alter_system").is_none_or(|allowed| allowed == b"on")
        && !is_on_command_line(name)
}

/// `ALTER SYSTEM`, which a function may not send as SQL. `None` resets.
pub fn alter_system(name: &CStr, value: Option<&str>) {
    let name = name.to_string_lossy();
    let sql = match value.map(pgrx::spi::quote_literal) {
        Some(value) => format!("ALTER SYSTEM SET {name} = {value}"),
        None => format!("ALTER SYSTEM RESET {name}"),
    };
    let sql = CString::new(sql).unwrap_or_default();
    // SAFETY: the text is one ALTER SYSTEM statement, which checks the user's privilege itself.
    unsafe {
        let parsed = pg_sys::raw_parser(sql.as_ptr(), RawParseMode::RAW_PARSE_DEFAULT);
        for statement in items::<pg_sys::RawStmt>(parsed) {
            pg_sys::AlterSystemSetConfigFile((*statement).stmt.cast());
        }
    }
}

/// `pg_reload_conf()`.
pub fn ask_for_reload() {
    // A single-user server has no postmaster.
    if global!(IsUnderPostmaster) {
        // SAFETY: only sends a signal.
        unsafe { libc::kill(pg_sys::PostmasterPid, libc::SIGHUP) };
    }
}

/// Judges the new value of a text setting. It also runs in the postmaster, which an error would end.
pub trait Check {
    fn check(text: &[u8]) -> Fallible<Result<(), String>>;
}

/// # Safety
/// Postgres calls it, as a text setting's check hook.
pub unsafe extern "C-unwind" fn check_hook<C: Check>(
    value: *mut *mut c_char,
    _: *mut *mut c_void,
    _: GucSource::Type,
) -> bool {
    // A parallel worker is given values that its leader has checked.
    if global!(InitializingParallelWorker) {
        return true;
    }
    let checked = contain(|| {
        // SAFETY: Postgres passes the new value.
        Ok(C::check(unsafe { bytes(*value) })?.map_err(|cause| {
            let cause = encoding::for_message(&cause);
            // SAFETY: `GUC_check_errdetail`; Postgres reads the copy when this hook returns false.
            unsafe { pg_sys::GUC_check_errdetail_string = pg_sys::pstrdup(cause.as_ptr()) };
        }))
    });
    match checked {
        Ok(Ok(verdict)) => verdict.is_ok(),
        Ok(Err(thrown)) => {
            thrown.discard();
            false
        }
        Err(_fault) => false,
    }
}

/// Calls `reload`, which must not fail, in the postmaster's every reload, before any backend hears.
///
/// Postgres has no hook for that, and calls a setting's hooks only if the files mention it. But it
/// checks `client_encoding` in every reload, between reading the files and applying them.
pub fn on_reload(reload: fn()) {
    type Chain = (fn(), pg_sys::GucStringCheckHook);
    static CHAIN: Local<Cell<Chain>> = Local(Cell::new((|| (), None)));

    unsafe extern "C-unwind" fn check_client_encoding(
        value: *mut *mut c_char,
        extra: *mut *mut c_void,
        source: GucSource::Type,
    ) -> bool {
        let (reload, next) = CHAIN.get();
        if !global!(IsUnderPostmaster) && source == GucSource::PGC_S_DYNAMIC_DEFAULT {
            reload();
        }
        // SAFETY: passes on the arguments that Postgres gave.
        next.is_none_or(|next| unsafe { next(value, extra, source) })
    }

    let setting: *mut pg_sys::config_string = compat::find_setting(c"client_encoding").cast();
    // SAFETY: it is a string setting in every version, and its record is static.
    CHAIN.set((reload, unsafe { (*setting).check_hook.replace(check_client_encoding) }));
}
