//! Settings of each type. pgrx's do not know their name or range, which reading them from the files,
//! ahead of Postgres, needs.

use crate::pg::guc;
use pgrx::pg_sys::{GucStringAssignHook, GucStringCheckHook};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, GucValue};
use std::ffi::{CStr, CString, c_int};
use std::fmt::Display;
use std::ops::RangeInclusive;

/// For the path of every statement: pgrx's `get` checks the thread, which costs more than the read.
#[inline]
pub fn peek<T: GucValue>(setting: &GucSetting<T>) -> T::Raw {
    // SAFETY: this thread is the only one that writes it.
    unsafe { setting.as_ptr().read() }
}

/// A setting of one number or flag.
pub trait Scalar {
    type Value;

    fn name_and_value(&self) -> (&'static CStr, Self::Value);

    /// The value that Postgres would read in `text`, or what it would expect there.
    fn parse(&self, text: &CStr) -> Result<Self::Value, String>;
}

fn within<T: PartialOrd + Display>(
    value: Option<T>,
    range: &RangeInclusive<T>,
    unit: &str,
) -> Result<T, String> {
    let expected = || format!("{}{unit} to {}{unit}", range.start(), range.end());
    value.filter(|value| range.contains(value)).ok_or_else(expected)
}

pub struct Flag {
    pub name: &'static CStr,
    value: GucSetting<bool>,
}

impl Flag {
    pub const fn new(name: &'static CStr, default: bool) -> Self {
        Self { name, value: GucSetting::<bool>::new(default) }
    }

    pub fn define(&'static self, about: &'static CStr, context: GucContext) {
        let flags = GucFlags::empty();
        GucRegistry::define_bool_guc(self.name, about, c"", &self.value, context, flags);
    }

    #[inline]
    pub fn get(&self) -> bool {
        peek(&self.value)
    }
}

impl Scalar for Flag {
    type Value = bool;

    fn name_and_value(&self) -> (&'static CStr, bool) {
        (self.name, self.get())
    }

    fn parse(&self, text: &CStr) -> Result<bool, String> {
        guc::parse_bool(text).ok_or_else(|| "on or off".to_owned())
    }
}

pub struct Integer {
    pub name: &'static CStr,
    value: GucSetting<c_int>,
    range: RangeInclusive<c_int>,
    flags: GucFlags,
}

impl Integer {
    pub const fn new(
        name: &'static CStr,
        default: c_int,
        range: RangeInclusive<c_int>,
        flags: GucFlags,
    ) -> Self {
        Self { name, value: GucSetting::<c_int>::new(default), range, flags }
    }

    /// For a default that is not a constant.
    pub fn start_from(&self, default: c_int) {
        // SAFETY: this thread is the only one.
        unsafe { self.value.as_ptr().write(default) }
    }

    pub fn define(&'static self, about: &'static CStr, context: GucContext) {
        let (Self { name, value, flags, .. }, (min, max)) = (self, self.range.clone().into_inner());
        GucRegistry::define_int_guc(name, about, c"", value, min, max, context, *flags);
    }

    pub fn get(&self) -> c_int {
        self.value.get()
    }
}

impl Scalar for Integer {
    type Value = c_int;

    fn name_and_value(&self) -> (&'static CStr, c_int) {
        (self.name, self.get())
    }

    fn parse(&self, text: &CStr) -> Result<c_int, String> {
        let unit = if self.flags.bits() == GucFlags::UNIT_MS.bits() { " ms" } else { "" };
        within(guc::parse_int(text, self.flags.bits()), &self.range, unit)
    }
}

pub struct Real {
    pub name: &'static CStr,
    value: GucSetting<f64>,
    range: RangeInclusive<f64>,
}

impl Real {
    pub const fn new(name: &'static CStr, default: f64, range: RangeInclusive<f64>) -> Self {
        Self { name, value: GucSetting::<f64>::new(default), range }
    }

    pub fn define(&'static self, about: &'static CStr, context: GucContext) {
        let ((min, max), flags) = (self.range.clone().into_inner(), GucFlags::empty());
        GucRegistry::define_float_guc(self.name, about, c"", &self.value, min, max, context, flags);
    }
}

impl Scalar for Real {
    type Value = f64;

    fn name_and_value(&self) -> (&'static CStr, f64) {
        (self.name, self.value.get())
    }

    fn parse(&self, text: &CStr) -> Result<f64, String> {
        within(guc::parse_real(text), &self.range, "")
    }
}

pub struct Text {
    pub name: &'static CStr,
    default: &'static CStr,
    value: GucSetting<Option<CString>>,
}

impl Text {
    pub const fn new(name: &'static CStr, default: &'static CStr) -> Self {
        Self { name, default, value: GucSetting::<Option<CString>>::new(Some(default)) }
    }

    pub fn define(
        &'static self,
        about: &'static CStr,
        context: GucContext,
        flags: GucFlags,
        check: GucStringCheckHook,
        assign: GucStringAssignHook,
    ) {
        let Self { name, value, .. } = self;
        // SAFETY: no panic leaves our hooks.
        unsafe {
            GucRegistry::define_string_guc_with_hooks(
                name, about, c"", value, context, flags, check, assign, None,
            );
        }
    }

    /// The value that the server was started with, before the setting is defined.
    pub fn placeholder(&self) -> Vec<u8> {
        guc::value_of(self.name).unwrap_or_else(|| self.default.to_bytes().to_vec())
    }

    pub fn get(&self) -> Vec<u8> {
        self.value.get().unwrap_or_default().into_bytes()
    }

    /// `text` if there is one, good or bad, and otherwise the present value.
    pub fn given(&self, text: Option<&CStr>) -> Vec<u8> {
        text.map_or_else(|| self.get(), |text| text.to_bytes().to_vec())
    }
}
