//! Reads the configuration files and the policy file.

use crate::pg::{bytes, compat};
use pgrx::pg_sys::{self, ConfigVariable, GucSource};
use std::collections::BTreeMap;
use std::ffi::{CStr, CString, OsStr, c_char};
use std::fs::OpenOptions;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::ptr::{null, null_mut};
use traffic_control_core::config::MAX_FILE_BYTES;
use traffic_control_core::policy::{Offer, Setting};

type Values = BTreeMap<Vec<u8>, CString>;

/// What the configuration files say now about our settings.
#[derive(Default)]
pub struct Files {
    main: Values,
    auto: Values,
}

impl Files {
    /// `None` if they have a syntax error.
    pub fn read() -> Option<Self> {
        // SAFETY: both names are C strings that do not change while the server runs.
        let (main, auto) = unsafe {
            (parse(pg_sys::ConfigFileName, true)?, parse(c"postgresql.auto.conf".as_ptr(), false)?)
        };
        Some(Self { main, auto })
    }

    /// The value that a reload would give to a setting.
    pub fn value(&self, name: &CStr) -> Option<&CStr> {
        let value = self.auto.get(name.to_bytes()).or(self.main.get(name.to_bytes()));
        value.filter(|_| !is_on_command_line(name)).map(CString::as_c_str)
    }

    /// The values that a reload would give to the settings of [`Setting::ALL`].
    pub fn policy_texts(&self) -> [Vec<u8>; 5] {
        (super::POLICY.each_ref()).map(|setting| setting.given(self.value(setting.name)))
    }

    pub fn is_in_main_file(&self, name: &CStr) -> bool {
        self.main.contains_key(name.to_bytes())
    }

    /// Names the values in postgresql.conf that `ALTER SYSTEM` has overridden.
    pub fn hidden_values(&self) -> Option<String> {
        let hides = |(name, value): &(&Vec<u8>, &CString)| {
            self.main.get(*name).is_some_and(|main| main != *value)
        };
        let hidden = self.auto.iter().filter(hides).map(|(name, _)| {
            let name = String::from_utf8_lossy(name);
            format!("{name} in postgresql.auto.conf hides the value in postgresql.conf (undo with ALTER SYSTEM RESET {name})")
        });
        hidden.reduce(|all, one| format!("{all}; {one}"))
    }
}

pub fn is_on_command_line(name: &CStr) -> bool {
    // SAFETY: a setting's record is never freed once it is defined.
    let setting = unsafe { compat::find_setting(name).as_ref() };
    setting.is_some_and(|setting| setting.source > GucSource::PGC_S_FILE)
}

/// # Safety
/// `file` is a C string.
unsafe fn parse(file: *const c_char, required: bool) -> Option<Values> {
    let (mut head, mut tail): (*mut ConfigVariable, _) = (null_mut(), null_mut());
    let quietly = pg_sys::DEBUG2 as i32;
    // SAFETY: the caller's promise; below `ERROR`, it reports by its result.
    let parsed = unsafe {
        pg_sys::ParseConfigFile(file, required, null(), 0, 0, quietly, &raw mut head, &raw mut tail)
    };
    let mut values = Values::new();
    let mut next = head;
    // SAFETY: the list is ours until it is freed below.
    while let Some(item) = unsafe { next.as_ref() } {
        // SAFETY: the same; an item for an error has neither.
        let (name, value) = unsafe { (bytes(item.name).to_ascii_lowercase(), bytes(item.value)) };
        if name.starts_with(b"traffic_control.") {
            values.insert(name, CString::new(value).unwrap_or_default());
        }
        next = item.next;
    }
    // SAFETY: nothing refers to the list any more.
    unsafe { pg_sys::FreeConfigVariables(head) };
    parsed.then_some(values)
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
    let path = super::data_directory().join(OsStr::from_bytes(name));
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
    read().map_err(|error| format!("could not read file \"{}\": {error}", path.display()))
}
