//! Reads the configuration files and the policy file.

use crate::pg::guc;
use std::collections::BTreeMap;
use std::ffi::{CStr, CString};
use std::fs::OpenOptions;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use traffic_control_core::policy::config::MAX_FILE_BYTES;
use traffic_control_core::policy::{Offer, Setting, check_not_empty};

/// Debian's tools read a value with a Perl pattern that repeats at most this often.
const LONGEST_VALUE: usize = 65_534;

type Values = BTreeMap<CString, CString>;

/// What the configuration files say now about our settings.
#[derive(Default)]
pub struct Files {
    main: Values,
    auto: Values,
    /// The first name that Postgres does not know, and does not take for an extension's.
    unknown_name: Option<CString>,
}

impl Files {
    /// `None` if they have a syntax error.
    pub fn read() -> Option<Self> {
        let main = guc::read_file(guc::main_file(), true)?;
        let auto = guc::read_file(guc::AUTO_FILE, false)?;
        let mut names = main.iter().chain(&auto).map(|(name, _)| name);
        let unknown_name =
            names.find(|name| !name.to_bytes().contains(&b'.') && !guc::exists(name)).cloned();
        let ours = |entries: Vec<(CString, CString)>| {
            let is_ours = |name: &CString| name.to_bytes().starts_with(b"traffic_control.");
            entries.into_iter().filter(|(name, _)| is_ours(name)).collect()
        };
        Some(Self { main: ours(main), auto: ours(auto), unknown_name })
    }

    /// The value that a reload would give to a setting.
    pub fn value(&self, name: &CStr) -> Option<&CStr> {
        let value = self.auto.get(name).or(self.main.get(name));
        value.filter(|_| !guc::is_on_command_line(name)).map(CString::as_c_str)
    }

    /// The values that a reload would give to the settings of [`Setting::ALL`].
    pub fn policy_texts(&self) -> [Vec<u8>; 5] {
        (super::POLICY.each_ref()).map(|setting| setting.given(self.value(setting.name)))
    }

    pub fn is_in_main_file(&self, name: &CStr) -> bool {
        self.main.contains_key(name)
    }

    /// Values that `ALTER SYSTEM` has overridden, that are misspelt, or that are too long.
    pub fn warnings(&self) -> Vec<String> {
        let hides = |(name, value): &(&CString, &CString)| {
            self.main.get(*name).is_some_and(|main| main != *value)
        };
        let hidden = self.auto.iter().filter(hides).map(|(name, _)| {
            let name = name.to_string_lossy();
            format!("{name} in postgresql.auto.conf hides the value in postgresql.conf (undo with ALTER SYSTEM RESET {name})")
        });
        let unfit =
            self.main.iter().chain(&self.auto).filter_map(|(name, value)| {
                match guc::exists(name) {
                    true => is_too_long(value.to_bytes()).then(|| too_long(name)),
                    false => {
                        Some(format!("{} is not a setting, and is ignored", name.to_string_lossy()))
                    }
                }
            });
        hidden.chain(unfit).collect()
    }
}

/// Finds a mistake for which Postgres abandons a reload before it calls any extension.
pub fn why_reloads_fail() -> Option<String> {
    let cause = match Files::read() {
        Some(files) => format!("names the unknown setting {:?}", files.unknown_name?),
        None => "has a syntax error, such as a line break inside a setting".to_owned(),
    };
    Some(format!(
        "a configuration file {cause}, so reloads do nothing and the server would not start: see pg_file_settings"
    ))
}

/// Counts the value as a configuration file has it, with quotes and backslashes doubled.
pub fn is_too_long(value: &[u8]) -> bool {
    value.len() + value.iter().filter(|byte| b"'\\".contains(byte)).count() > LONGEST_VALUE
}

pub(super) fn too_long(name: &CStr) -> String {
    format!(
        "{} is over {LONGEST_VALUE} characters, so Debian's pg_ctlcluster could not start this server (use traffic_control.policy_file)",
        name.to_string_lossy()
    )
}

/// Puts the contents of the policy file in the place of its name.
pub fn offer(texts: [Vec<u8>; 5]) -> Offer {
    let mut offer = texts.map(Ok);
    let file = &mut offer[Setting::PolicyFile as usize];
    *file = read_policy_file(file.as_deref().unwrap_or_default());
    offer
}

/// The contents of the file that `policy_file` names. Of one that is too large, enough to tell so.
pub fn read_policy_file(name: &[u8]) -> Result<Vec<u8>, String> {
    let name = name.trim_ascii();
    if name.is_empty() {
        return Ok(Vec::new());
    }
    let path = guc::data_path(name);
    let read = || {
        // A pipe or a device must not hang the postmaster.
        let file = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(&path)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let most = MAX_FILE_BYTES as u64 + 1;
        let mut contents = Vec::with_capacity(metadata.len().min(most) as usize);
        file.take(most).read_to_end(&mut contents).map(|_| contents)
    };
    let file = format!("file \"{}\"", path.display());
    let contents = read().map_err(|error| format!("could not read {file}: {error}"))?;
    check_not_empty(&contents, &file).map(|()| contents)
}
