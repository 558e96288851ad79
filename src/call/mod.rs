//! The arguments and results of a call from SQL.
//!
//! Result columns are filled by name, so a new library serves the SQL objects of an older version.
//! `#[pg_extern]` fills them by position, and turns errors into panics, which lose most of their fields.

mod reader;
mod reports;

pub use reader::Reader;
pub use reports::ask_for_reports;

use crate::pg::encoding::{from_database, to_database};
use crate::pg::report::{Fallible, Report, check_for_interrupts};
use crate::pg::{bytes, process};
use crate::policy;
use crate::shmem::{self, Segment};
use pgrx::pg_sys::{Datum, FunctionCallInfo, HeapTuple, TupleDesc};
use pgrx::{PgSqlErrorCode, pg_sys};
use std::ffi::c_char;
use std::ptr::null_mut;
use std::rc::Rc;
use traffic_control_core::base::time::{MICROSECOND, Nanos};
use traffic_control_core::budgets::gate::Gate;
use traffic_control_core::policy::Policy;

/// A value as its SQL type would read it from text; `None` is null.
pub trait Cell {
    fn text(&self) -> Option<String>;
}

macro_rules! cells_by_display {
    ($($type:ty),*) => {$(
        impl Cell for $type {
            fn text(&self) -> Option<String> {
                Some(self.to_string())
            }
        }
    )*};
}
cells_by_display!(str, String, bool, i32, i64, u32, u64, usize, serde_json::Value);

impl Cell for f64 {
    fn text(&self) -> Option<String> {
        (!self.is_nan()).then(|| format!("{self:e}"))
    }
}

impl<T: Cell> Cell for Option<T> {
    fn text(&self) -> Option<String> {
        self.as_ref()?.text()
    }
}

impl<T: Cell + ?Sized> Cell for &T {
    fn text(&self) -> Option<String> {
        (**self).text()
    }
}

/// Of two cells for one column, the later counts.
pub type Row = Vec<(&'static str, Option<String>)>;

macro_rules! row {
    ($($column:ident: $value:expr),* $(,)?) => {
        vec![$((stringify!($column), $crate::call::Cell::text(&$value))),*]
    };
}
pub(crate) use row;

/// Exports functions under the names that the install script gives, with Postgres's calling convention.
macro_rules! export {
    ($($symbol:ident => $function:path,)*) => {
        $crate::call::export! { |info| $($symbol => {
            // SAFETY: Postgres passes the call, with the arguments that the install script declares.
            $function(&unsafe { $crate::call::Call::new(info) }?)
        },)* }
    };
    (|$info:ident| $($symbol:ident => $body:expr,)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $symbol($info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
            $crate::pg::report::boundary(|| $body)
        }

        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($symbol)))]
            extern "C" fn convention() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }
        };
    )*};
}
pub(crate) use export;

pub struct Call {
    info: FunctionCallInfo,
    pub segment: &'static Segment,
}

impl Call {
    /// # Safety
    /// `info` is the call in progress, and its arguments are read as the types that it declares.
    pub unsafe fn new(info: FunctionCallInfo) -> Fallible<Self> {
        let segment = shmem::segment().ok_or_else(|| Report::not_preloaded().error())?;
        Ok(Self { info, segment })
    }

    pub fn policy(&self) -> Rc<Policy> {
        policy::current(self.segment)
    }

    pub fn gate<'a>(&self, policy: &'a Policy) -> Gate<'a> {
        self.segment.shared.budgets.gate(policy, process::me())
    }

    fn argument(&self, position: usize) -> Option<Datum> {
        // SAFETY: a call has `nargs` arguments.
        let argument =
            unsafe { (*self.info).args.as_slice((*self.info).nargs as usize) }.get(position)?;
        (!argument.isnull).then_some(argument.value)
    }

    /// A `text` argument, in the database's encoding and the call's memory.
    pub fn c_string(&self, position: usize) -> Option<*const c_char> {
        // SAFETY: see `new`.
        Some(unsafe { pg_sys::text_to_cstring(self.argument(position)?.cast_mut_ptr()) })
    }

    pub fn text(&self, position: usize) -> Option<String> {
        // SAFETY: it is a C string.
        Some(unsafe { from_database(self.c_string(position)?) })
    }

    pub fn boolean(&self, position: usize) -> Option<bool> {
        Some(self.argument(position)?.value() != 0)
    }

    /// A `timestamptz` argument, as microseconds since 1970.
    pub fn date(&self, position: usize) -> Option<i64> {
        Some(crate::pg::clock::date_of_timestamp(self.argument(position)?.value() as i64))
    }

    pub fn bigint(&self, position: usize) -> Option<i64> {
        Some(self.argument(position)?.value() as i64)
    }

    pub fn jsonb(&self, position: usize) -> Option<String> {
        // SAFETY: see `new`; `jsonb_out` gives a C string.
        unsafe {
            let text = pgrx::direct_function_call_as_datum(
                pg_sys::jsonb_out,
                &[Some(self.argument(position)?)],
            )?;
            Some(from_database(text.cast_mut_ptr()))
        }
    }

    /// A month counts as 30 days, and anything past a century as a century.
    pub fn interval(&self, position: usize) -> Option<Nanos> {
        const DAY_MICROS: i128 = 86_400_000_000;
        const CENTURY_MICROS: i128 = 36_500 * DAY_MICROS;
        // SAFETY: see `new`.
        let interval = unsafe { *self.argument(position)?.cast_mut_ptr::<pg_sys::Interval>() };
        let days = i128::from(interval.month) * 30 + i128::from(interval.day);
        let micros = days * DAY_MICROS + i128::from(interval.time);
        Some(micros.clamp(-CENTURY_MICROS, CENTURY_MICROS) as Nanos * MICROSECOND)
    }

    pub fn return_text(&self, text: &str) -> Datum {
        // SAFETY: copies a C string.
        unsafe { pg_sys::cstring_to_text(to_database(text).as_ptr()) }.into()
    }

    pub fn return_row(&self, row: &Row) -> Datum {
        let mut columns = null_mut();
        // SAFETY: the function is declared to return a record, which this describes and builds.
        unsafe {
            pg_sys::get_call_result_type(self.info, null_mut(), &raw mut columns);
            pg_sys::HeapTupleHeaderGetDatum((*Columns::new(columns).tuple(row)).t_data)
        }
    }

    pub fn return_rows(&self, rows: impl IntoIterator<Item = Row>) -> Fallible<Datum> {
        // SAFETY: the function is declared to return a set; this makes the store for it.
        let (store, columns) = unsafe {
            pg_sys::InitMaterializedSRF(self.info, 0);
            let result = &*(*self.info).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            (result.setResult, Columns::new(result.setDesc))
        };
        let mut scratch = pgrx::PgMemoryContexts::new("traffic_control row");
        for row in rows {
            check_for_interrupts()?;
            // SAFETY: the store copies the tuple to its own memory, so nothing outlives the reset.
            unsafe {
                scratch.switch_to(|_| pg_sys::tuplestore_puttuple(store, columns.tuple(&row)));
                scratch.reset();
            }
        }
        Ok(Datum::null())
    }
}

pub fn required<T>(argument: Option<T>, name: &str) -> Fallible<T> {
    argument.ok_or_else(|| {
        Report::invalid_argument(format!("Traffic Control: the {name} must not be null")).error()
    })
}

/// Finds a budget that a caller named.
pub fn budget_named(policy: &Policy, name: Option<&str>) -> Fallible<usize> {
    let name = required(name, "budget")?;
    policy.position_of(name).ok_or_else(|| {
        let text = format!("Traffic Control: budget \"{name}\" does not exist");
        Report::new(PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT, text).error()
    })
}

struct Columns {
    input: *mut pg_sys::AttInMetadata,
    names: Vec<Vec<u8>>,
}

impl Columns {
    /// # Safety
    /// `description` describes the call's result.
    unsafe fn new(description: TupleDesc) -> Self {
        // SAFETY: the caller's promise; columns count from one.
        unsafe {
            let name = |number| bytes(pg_sys::SPI_fname(description, number)).to_vec();
            let names = (1..=(*description).natts).map(name).collect();
            Self { input: pg_sys::TupleDescGetAttInMetadata(description), names }
        }
    }

    fn tuple(&self, row: &Row) -> HeapTuple {
        let value = |name: &Vec<u8>| {
            row.iter().rfind(|(column, _)| column.as_bytes() == name)?.1.as_deref().map(to_database)
        };
        let values: Vec<_> = self.names.iter().map(value).collect();
        let pointer = |value: &Option<std::ffi::CString>| {
            value.as_ref().map_or(null_mut(), |text| text.as_ptr().cast_mut())
        };
        let mut pointers: Vec<_> = values.iter().map(pointer).collect();
        // SAFETY: there is a C string or null for each column.
        unsafe { pg_sys::BuildTupleFromCStrings(self.input, pointers.as_mut_ptr()) }
    }
}
