//! What our functions store on this server, so that it is in force again from the start.

use crate::pg::report::{Fallible, Report};
use crate::pg::{data_file, guc};
use crate::settings::files::{self, Files};
use crate::settings::name_of;
use pgrx::PgSqlErrorCode;
use traffic_control_core::policy::{Published, Setting};

/// The server's copy of what is published.
const PUBLISHED: &str = "traffic_control.published";
/// While this exists, every statement is admitted.
const DISABLED: &str = "traffic_control.disabled";
/// Takes the place of the setting where `ALTER SYSTEM` cannot be used.
const THROTTLES: &str = "traffic_control.throttles";

pub(super) fn read_published() -> Result<Published, String> {
    let Some(bytes) = data_file::read(PUBLISHED)? else {
        return Ok(Published::default());
    };
    serde_json::from_slice(&bytes)
        .map_err(|error| format!("file \"{PUBLISHED}\" is damaged: {error}"))
}

pub(super) fn write_published(published: &Published) -> Result<(), String> {
    if *published == Published::default() {
        return data_file::remove(PUBLISHED);
    }
    data_file::write(PUBLISHED, &serde_json::to_vec(published).map_err(|error| error.to_string())?)
}

pub(super) fn is_disabled() -> bool {
    guc::data_path(DISABLED.as_bytes()).exists()
}

pub(super) fn write_disabled(is_disabled: bool) -> Result<(), String> {
    if is_disabled { data_file::write(DISABLED, b"") } else { data_file::remove(DISABLED) }
}

/// A line for each field.
pub(super) struct ThrottlesFile {
    pub value: String,
    /// The setting's value, from which ours was made.
    replaces: String,
}

pub(super) fn read_throttles() -> Result<Option<ThrottlesFile>, String> {
    Ok(data_file::read(THROTTLES)?.map(|bytes| {
        let text = String::from_utf8_lossy(&bytes);
        let (value, replaces) = text.split_once('\n').unwrap_or((&text, ""));
        ThrottlesFile { value: value.to_owned(), replaces: replaces.trim().to_owned() }
    }))
}

impl ThrottlesFile {
    pub fn warning_beside(&self, setting: &[u8]) -> Option<String> {
        let setting = setting.trim_ascii();
        (!setting.is_empty() && setting != self.replaces.as_bytes()).then(|| {
            format!("the file {THROTTLES} in the data directory hides the setting of that name")
        })
    }
}

/// Where this server's throttles are.
pub(super) struct ThrottlesPlace {
    setting: String,
    is_in_main_file: bool,
    file: Option<ThrottlesFile>,
}

impl ThrottlesPlace {
    pub fn find() -> Fallible<Self> {
        let name = name_of(Setting::Throttles);
        let files = Files::read().ok_or_else(|| {
            unfit("a configuration file has a syntax error")
                .hint("pg_file_settings shows where.")
                .error()
        })?;
        let setting = match guc::is_on_command_line(name) {
            true => guc::value_of(name).unwrap_or_default(),
            false => files.value(name).unwrap_or_default().to_bytes().to_vec(),
        };
        Ok(Self {
            setting: String::from_utf8_lossy(&setting).into_owned(),
            is_in_main_file: files.is_in_main_file(name),
            file: read_throttles().map_err(|error| unfit(&error).error())?,
        })
    }

    pub fn value(&self) -> &str {
        self.file.as_ref().map_or(&self.setting, |file| &file.value)
    }

    /// The order of the steps leaves the old value or the new, wherever a crash falls.
    pub fn store(&self, value: &str) -> Fallible<()> {
        let name = name_of(Setting::Throttles);
        guc::check_may_alter(name)?;
        let stored = |result: Result<(), String>| result.map_err(|error| unfit(&error).error());
        let can_alter = guc::can_alter_system(name);
        let setting = match can_alter {
            true if files::is_too_long(value.as_bytes()) => "",
            true => value,
            false => &self.setting,
        };
        if value != setting {
            stored(data_file::write(THROTTLES, format!("{value}\n{setting}\n").as_bytes()))?;
        }
        if can_alter {
            guc::alter_system(
                name,
                (!setting.is_empty() || self.is_in_main_file).then_some(setting),
            );
            // Only so that `SHOW` agrees.
            guc::ask_for_reload();
        }
        if value == setting { stored(data_file::remove(THROTTLES)) } else { Ok(()) }
    }
}

fn unfit(why: &str) -> Report {
    let text = format!("Traffic Control: cannot change throttles: {why}");
    Report::new(PgSqlErrorCode::ERRCODE_CONFIG_FILE_ERROR, text)
}
