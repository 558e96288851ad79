//! Settings of each type: the variable that Postgres writes, and the reading of a value from a file.

use crate::pg::{Local, bytes};
use pgrx::pg_sys::{self, GucContext, GucStringAssignHook, GucStringCheckHook};
use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::ptr::{null, null_mut};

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
    value: Local<Cell<bool>>,
}

impl Flag {
    pub const fn new(name: &'static CStr, default: bool) -> Self {
        let value = Local(Cell::new(default));
        Self { name, value }
    }

    pub fn define(&'static self, about: &'static CStr, context: GucContext::Type) {
        let (name, about, variable) = (self.name.as_ptr(), about.as_ptr(), self.value.as_ptr());
        // SAFETY: all that Postgres keeps is static.
        unsafe {
            pg_sys::DefineCustomBoolVariable(
                name,
                about,
                null(),
                variable,
                self.get(),
                context,
                0,
                None,
                None,
                None,
            )
        }
    }

    #[inline]
    pub fn get(&self) -> bool {
        self.value.get()
    }
}

impl Scalar for Flag {
    type Value = bool;

    fn name_and_value(&self) -> (&'static CStr, bool) {
        (self.name, self.get())
    }

    fn parse(&self, text: &CStr) -> Result<bool, String> {
        let mut value = false;
        // SAFETY: reads a C string, and writes to `value`.
        let valid = unsafe { pg_sys::parse_bool(text.as_ptr(), &raw mut value) };
        valid.then_some(value).ok_or_else(|| "on or off".to_owned())
    }
}

pub struct Integer {
    pub name: &'static CStr,
    value: Local<Cell<c_int>>,
    range: RangeInclusive<c_int>,
    flags: c_int,
}

impl Integer {
    pub const fn new(
        name: &'static CStr,
        default: c_int,
        range: RangeInclusive<c_int>,
        flags: u32,
    ) -> Self {
        let (value, flags) = (Local(Cell::new(default)), flags as c_int);
        Self { name, value, range, flags }
    }

    /// For a default that is not a constant.
    pub fn start_from(&self, default: c_int) {
        self.value.set(default);
    }

    pub fn define(&'static self, about: &'static CStr, context: GucContext::Type) {
        let (name, about, variable) = (self.name.as_ptr(), about.as_ptr(), self.value.as_ptr());
        let (least, most) = self.range.clone().into_inner();
        // SAFETY: all that Postgres keeps is static.
        unsafe {
            pg_sys::DefineCustomIntVariable(
                name,
                about,
                null(),
                variable,
                self.get(),
                least,
                most,
                context,
                self.flags,
                None,
                None,
                None,
            );
        }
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
        let mut value = 0;
        // SAFETY: reads a C string, and writes to `value`.
        let valid =
            unsafe { pg_sys::parse_int(text.as_ptr(), &raw mut value, self.flags, null_mut()) };
        let unit = if self.flags == pg_sys::GUC_UNIT_MS as c_int { " ms" } else { "" };
        within(valid.then_some(value), &self.range, unit)
    }
}

pub struct Real {
    pub name: &'static CStr,
    value: Local<Cell<f64>>,
    range: RangeInclusive<f64>,
}

impl Real {
    pub const fn new(name: &'static CStr, default: f64, range: RangeInclusive<f64>) -> Self {
        let value = Local(Cell::new(default));
        Self { name, value, range }
    }

    pub fn define(&'static self, about: &'static CStr, context: GucContext::Type) {
        let (name, about, variable) = (self.name.as_ptr(), about.as_ptr(), self.value.as_ptr());
        let (default, (least, most)) = (self.value.get(), self.range.clone().into_inner());
        // SAFETY: all that Postgres keeps is static.
        unsafe {
            pg_sys::DefineCustomRealVariable(
                name,
                about,
                null(),
                variable,
                default,
                least,
                most,
                context,
                0,
                None,
                None,
                None,
            );
        }
    }
}

impl Scalar for Real {
    type Value = f64;

    fn name_and_value(&self) -> (&'static CStr, f64) {
        (self.name, self.value.get())
    }

    fn parse(&self, text: &CStr) -> Result<f64, String> {
        let mut value = 0.0;
        // SAFETY: reads a C string, and writes to `value`.
        let valid = unsafe { pg_sys::parse_real(text.as_ptr(), &raw mut value, 0, null_mut()) };
        within(valid.then_some(value), &self.range, "")
    }
}

pub struct Text {
    pub name: &'static CStr,
    default: &'static CStr,
    value: Local<Cell<*mut c_char>>,
}

impl Text {
    pub const fn new(name: &'static CStr, default: &'static CStr) -> Self {
        let value = Local(Cell::new(null_mut()));
        Self { name, default, value }
    }

    pub fn define(
        &'static self,
        about: &'static CStr,
        context: GucContext::Type,
        flags: u32,
        check: GucStringCheckHook,
        assign: GucStringAssignHook,
    ) {
        let (name, about, variable) = (self.name.as_ptr(), about.as_ptr(), self.value.as_ptr());
        // SAFETY: all that Postgres keeps is static.
        unsafe {
            pg_sys::DefineCustomStringVariable(
                name,
                about,
                null(),
                variable,
                self.default.as_ptr(),
                context,
                flags as c_int,
                check,
                assign,
                None,
            );
        }
    }

    /// The value that the server was started with, before the setting is defined.
    pub fn placeholder(&self) -> Vec<u8> {
        // SAFETY: returns null or a C string, which is copied at once.
        let given = unsafe { pg_sys::GetConfigOption(self.name.as_ptr(), true, false) };
        // SAFETY: the same.
        unsafe { bytes(if given.is_null() { self.default.as_ptr() } else { given }) }.to_vec()
    }

    pub fn get(&self) -> Vec<u8> {
        // SAFETY: Postgres keeps it null or a C string, which is copied at once.
        unsafe { bytes(self.value.get()) }.to_vec()
    }

    /// `text` if there is one, good or bad, and otherwise the present value.
    pub fn given(&self, text: Option<&CStr>) -> Vec<u8> {
        text.map_or_else(|| self.get(), |text| text.to_bytes().to_vec())
    }
}

/// A superuser's setting whose value is the position of one of `options`.
pub fn choice(
    name: &'static CStr,
    about: &'static CStr,
    value: &'static Cell<c_int>,
    options: &[&'static CStr],
    flags: u32,
) {
    let entries = (options.iter().zip(0..)).map(|(option, val)| pg_sys::config_enum_entry {
        name: option.as_ptr(),
        val,
        hidden: false,
    });
    let entries =
        Vec::leak(entries.chain([pg_sys::config_enum_entry::default()]).collect()).as_ptr();
    let (name, about, context) = (name.as_ptr(), about.as_ptr(), GucContext::PGC_SUSET);
    // SAFETY: all that Postgres keeps is static, and the entries end with a null one.
    unsafe {
        pg_sys::DefineCustomEnumVariable(
            name,
            about,
            null(),
            value.as_ptr(),
            0,
            entries,
            context,
            flags as c_int,
            None,
            None,
            None,
        );
    }
}
