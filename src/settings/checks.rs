//! Checks, which make `ALTER SYSTEM` and `SET` fail on a bad value.

use super::files::{self, Files};
use crate::pg::global;
use crate::pg::guc::Check;
use crate::pg::report::{Fallible, Report};
use traffic_control_core::policy::config::parse_size;
use traffic_control_core::policy::{FreeSpace, Protect, Setting};

pub struct PolicySetting<const POSITION: usize>;

impl<const POSITION: usize> Check for PolicySetting<POSITION> {
    fn check(text: &[u8]) -> Fallible<Result<(), String>> {
        let setting = Setting::ALL[POSITION];
        if global!(ActivePortal).is_null() {
            return Ok(check_in_reload(setting, text));
        }
        let verdict = check_in_statement(setting, text);
        if verdict.is_ok() && files::is_too_long(text) {
            Report::note(files::too_long(super::name_of(setting))).warn()?;
        }
        Ok(verdict)
    }
}

/// Every process comes here in every reload, so it does no more than it must.
fn check_in_reload(setting: Setting, text: &[u8]) -> Result<(), String> {
    if setting == Setting::PolicyFile || text == super::POLICY[setting as usize].bytes() {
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

pub struct TagsCheck;

impl Check for TagsCheck {
    fn check(text: &[u8]) -> Fallible<Result<(), String>> {
        Ok(traffic_control_core::policy::tags::check_setting(text))
    }
}

impl Check for Protect {
    fn check(text: &[u8]) -> Fallible<Result<(), String>> {
        Ok(Self::parse(&String::from_utf8_lossy(text)).map(drop))
    }
}

impl Check for FreeSpace {
    fn check(text: &[u8]) -> Fallible<Result<(), String>> {
        Ok(Self::parse(&String::from_utf8_lossy(text)).map(drop))
    }
}

pub struct SizeCheck;

impl Check for SizeCheck {
    fn check(text: &[u8]) -> Fallible<Result<(), String>> {
        Ok(parse_size(&String::from_utf8_lossy(text)).map(drop))
    }
}
