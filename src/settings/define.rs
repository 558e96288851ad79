//! Settings of each type, each declared in one place. pgrx's do not know their name or range, which
//! reading them from the files, ahead of Postgres, needs.

use super::files::Files;
use crate::pg::guc;
use pgrx::pg_sys::{GucStringAssignHook, GucStringCheckHook};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, GucValue};
use std::ffi::{CStr, CString, c_int};
use std::fmt::Display;
use std::ops::RangeInclusive;
use traffic_control_core::base::time::{MILLISECOND, Nanos};

/// For the path of every statement: pgrx's `get` checks the thread, which costs more than the read.
#[inline]
pub fn peek<T: GucValue>(setting: &GucSetting<T>) -> T::Raw {
    // SAFETY: this thread is the only one that writes it.
    unsafe { setting.as_ptr().read() }
}

/// How a setting can be changed. The default is `Reload`.
#[derive(Clone, Copy)]
pub enum ChangedBy {
    Restart,
    Reload,
    Superuser,
    Anyone,
}

impl From<ChangedBy> for GucContext {
    fn from(changed: ChangedBy) -> Self {
        match changed {
            ChangedBy::Restart => Self::Postmaster,
            ChangedBy::Reload => Self::Sighup,
            ChangedBy::Superuser => Self::Suset,
            ChangedBy::Anyone => Self::Userset,
        }
    }
}

/// A setting whose value is a `T`. `Rules` says which values are good.
pub struct Guc<T: GucValue, Rules = ()> {
    pub name: &'static CStr,
    about: &'static CStr,
    context: ChangedBy,
    flags: GucFlags,
    value: GucSetting<T>,
    rules: Rules,
}

pub type FlagSetting = Guc<bool>;
pub type IntegerSetting = Guc<c_int, RangeInclusive<c_int>>;
pub type RealSetting = Guc<f64, RangeInclusive<f64>>;
/// With its default, and its hooks.
pub type TextSetting =
    Guc<Option<CString>, (&'static CStr, GucStringCheckHook, GucStringAssignHook)>;

pub trait Define {
    /// For while the library loads.
    fn define(&'static self);
}

impl<T: GucValue, Rules> Guc<T, Rules> {
    const fn with(
        name: &'static CStr,
        about: &'static CStr,
        value: GucSetting<T>,
        rules: Rules,
    ) -> Self {
        Self { name, about, context: ChangedBy::Reload, flags: GucFlags::empty(), value, rules }
    }

    pub const fn changed(mut self, context: ChangedBy) -> Self {
        self.context = context;
        self
    }

    pub const fn flags(mut self, flags: GucFlags) -> Self {
        self.flags = flags;
        self
    }

    #[inline]
    pub fn get(&self) -> T::Raw {
        peek(&self.value)
    }

    /// What the reload in progress will make of the setting: the files' value, unless that is bad.
    fn upcoming_by(
        &self,
        files: &Files,
        errors: &mut Vec<String>,
        parse: impl Fn(&CStr) -> Result<T::Raw, String>,
    ) -> T::Raw {
        let Some(text) = files.value(self.name) else { return self.get() };
        parse(text).unwrap_or_else(|expected| {
            errors.push(format!(
                "{}: expected {expected}, found {text:?}",
                self.name.to_string_lossy()
            ));
            self.get()
        })
    }
}

fn within<T: PartialOrd + Display>(
    value: Option<T>,
    range: &RangeInclusive<T>,
    unit: &str,
) -> Result<T, String> {
    let expected = || format!("{}{unit} to {}{unit}", range.start(), range.end());
    value.filter(|value| range.contains(value)).ok_or_else(expected)
}

impl FlagSetting {
    pub const fn new(name: &'static CStr, default: bool, about: &'static CStr) -> Self {
        Self::with(name, about, GucSetting::<bool>::new(default), ())
    }

    pub fn upcoming(&self, files: &Files, errors: &mut Vec<String>) -> bool {
        self.upcoming_by(files, errors, |text| {
            guc::parse_bool(text).ok_or_else(|| "on or off".to_owned())
        })
    }
}

impl Define for FlagSetting {
    fn define(&'static self) {
        GucRegistry::define_bool_guc(
            self.name,
            self.about,
            c"",
            &self.value,
            self.context.into(),
            self.flags,
        );
    }
}

impl IntegerSetting {
    pub const fn new(
        name: &'static CStr,
        default: c_int,
        range: RangeInclusive<c_int>,
        about: &'static CStr,
    ) -> Self {
        Self::with(name, about, GucSetting::<c_int>::new(default), range)
    }

    pub const fn in_milliseconds(self) -> Self {
        self.flags(GucFlags::UNIT_MS)
    }

    /// For a default that is not a constant.
    pub fn start_from(&self, default: c_int) {
        // SAFETY: this thread is the only one.
        unsafe { self.value.as_ptr().write(default) }
    }

    pub fn upcoming(&self, files: &Files, errors: &mut Vec<String>) -> c_int {
        let unit = if self.flags.bits() == GucFlags::UNIT_MS.bits() { " ms" } else { "" };
        self.upcoming_by(files, errors, |text| {
            within(guc::parse_int(text, self.flags.bits()), &self.rules, unit)
        })
    }

    pub fn upcoming_duration(&self, files: &Files, errors: &mut Vec<String>) -> Nanos {
        Nanos::from(self.upcoming(files, errors)) * MILLISECOND
    }
}

impl Define for IntegerSetting {
    fn define(&'static self) {
        let (Self { name, about, value, .. }, (min, max)) = (self, self.rules.clone().into_inner());
        GucRegistry::define_int_guc(
            name,
            about,
            c"",
            value,
            min,
            max,
            self.context.into(),
            self.flags,
        );
    }
}

impl RealSetting {
    pub const fn new(
        name: &'static CStr,
        default: f64,
        range: RangeInclusive<f64>,
        about: &'static CStr,
    ) -> Self {
        Self::with(name, about, GucSetting::<f64>::new(default), range)
    }

    pub fn upcoming(&self, files: &Files, errors: &mut Vec<String>) -> f64 {
        self.upcoming_by(files, errors, |text| within(guc::parse_real(text), &self.rules, ""))
    }
}

impl Define for RealSetting {
    fn define(&'static self) {
        let (Self { name, about, value, .. }, (min, max)) = (self, self.rules.clone().into_inner());
        GucRegistry::define_float_guc(
            name,
            about,
            c"",
            value,
            min,
            max,
            self.context.into(),
            self.flags,
        );
    }
}

impl TextSetting {
    pub const fn new(name: &'static CStr, default: &'static CStr, about: &'static CStr) -> Self {
        Self::with(
            name,
            about,
            GucSetting::<Option<CString>>::new(Some(default)),
            (default, None, None),
        )
    }

    /// `C` makes `SET` and `ALTER SYSTEM` fail on a bad value.
    pub const fn checked_by<C: guc::Check>(mut self) -> Self {
        self.rules.1 = Some(guc::check_hook::<C>);
        self
    }

    pub const fn on_change(mut self, assign: GucStringAssignHook) -> Self {
        self.rules.2 = assign;
        self
    }

    /// The value that the server was started with, before the setting is defined.
    pub fn placeholder(&self) -> Vec<u8> {
        guc::value_of(self.name).unwrap_or_else(|| self.rules.0.to_bytes().to_vec())
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.value.get().unwrap_or_default().into_bytes()
    }

    /// `text` if there is one, good or bad, and otherwise the present value.
    pub fn given(&self, text: Option<&CStr>) -> Vec<u8> {
        text.map_or_else(|| self.bytes(), |text| text.to_bytes().to_vec())
    }

    pub fn upcoming<T: Default>(
        &self,
        files: &Files,
        errors: &mut Vec<String>,
        parse: fn(&str) -> Result<T, String>,
    ) -> T {
        let read = |text| parse(&String::from_utf8_lossy(&self.given(text)));
        read(files.value(self.name)).unwrap_or_else(|cause| {
            errors.push(format!("{}: {cause}", self.name.to_string_lossy()));
            read(None).unwrap_or_default()
        })
    }
}

impl Define for TextSetting {
    fn define(&'static self) {
        let Self { name, about, value, context, flags, rules: (_, check, assign) } = self;
        // SAFETY: no panic leaves our hooks.
        unsafe {
            GucRegistry::define_string_guc_with_hooks(
                name,
                about,
                c"",
                value,
                (*context).into(),
                *flags,
                *check,
                *assign,
                None,
            )
        };
    }
}
