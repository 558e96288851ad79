//! Check hooks, which make `ALTER SYSTEM` and `SET` fail on a bad value. They also run in the
//! postmaster, so they raise no error.

use super::files::{self, Files};
use crate::pg::report::contain;
use crate::pg::{bytes, encoding, global};
use pgrx::pg_sys::{self, GucSource, GucStringCheckHook};
use std::ffi::{c_char, c_void};
use traffic_control_core::policy::Setting;

/// In the order of [`Setting::ALL`].
pub const POLICY: [GucStringCheckHook; 5] =
    [Some(policy::<0>), Some(policy::<1>), Some(policy::<2>), Some(policy::<3>), Some(policy::<4>)];

unsafe extern "C-unwind" fn policy<const SETTING: usize>(
    value: *mut *mut c_char,
    _: *mut *mut c_void,
    _: GucSource::Type,
) -> bool {
    // SAFETY: Postgres passes the new value.
    let text = unsafe { bytes(*value) };
    let setting = Setting::ALL[SETTING];
    verdict(|| match global!(ActivePortal).is_null() {
        true => check_in_reload(setting, text),
        false => check_in_statement(setting, text),
    })
}

/// Every process comes here in every reload, so it does no more than it must.
fn check_in_reload(setting: Setting, text: &[u8]) -> Result<(), String> {
    if setting == Setting::PolicyFile || text == super::POLICY[setting as usize].get() {
        return Ok(());
    }
    setting.check(text).map_err(|error| error.to_string())
}

/// For `ALTER SYSTEM` and `pg_file_settings`: would the next reload accept it?
fn check_in_statement(setting: Setting, text: &[u8]) -> Result<(), String> {
    let others = || files::offer(Files::read().unwrap_or_default().policy_texts());
    match setting {
        Setting::PolicyFile => setting.check_beside(&files::read_policy_file(text)?, &others()),
        Setting::Budgets | Setting::Rules => setting.check_beside(text, &others()),
        _ => setting.check(text).map_err(|error| error.to_string()),
    }
}

pub unsafe extern "C-unwind" fn tags(
    value: *mut *mut c_char,
    _: *mut *mut c_void,
    _: GucSource::Type,
) -> bool {
    // SAFETY: Postgres passes the new value.
    let text = unsafe { bytes(*value) };
    verdict(|| traffic_control_core::tags::check_setting(text))
}

fn verdict(check: impl FnOnce() -> Result<(), String>) -> bool {
    // A parallel worker is given values that its leader has checked.
    if global!(InitializingParallelWorker) {
        return true;
    }
    let checked = contain(|| {
        Ok(check().map_err(|cause| {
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
