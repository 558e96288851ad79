//! Errors and messages, in both directions across the boundary with Postgres.
//!
//! A Postgres error is a `longjmp`, which must not cross a Rust frame that owns something. So it is
//! caught where it is raised, travels up as [`Thrown`] while it stays untouched on Postgres's error
//! stack, and is thrown again by the outermost frame.

use super::{encoding, flag, global, raw};
use pgrx::pg_sys::panic::CaughtError;
use pgrx::{PgSqlErrorCode, pg_sys};
use std::any::Any;
use std::ffi::{CStr, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};

/// An error that is waiting on Postgres's error stack.
#[must_use]
pub struct Thrown(());

pub type Fallible<T> = Result<T, Thrown>;

impl Thrown {
    /// # Safety
    /// No frame between here and Postgres owns anything to drop.
    pub unsafe fn rethrow(self) -> ! {
        // SAFETY: `self` proves that there is an error; the frames are the caller's promise.
        unsafe { raw::pg_re_throw() }
    }

    pub fn discard(self) {
        // SAFETY: there is an error to flush, and the caller raises another in its place.
        unsafe { pg_sys::FlushErrorState() }
    }
}

/// `PG_TRY`.
///
/// # Safety
/// `call` does not panic, and owns nothing to drop while it is in Postgres.
#[inline(always)]
pub unsafe fn catch<R>(call: impl FnOnce() -> R) -> Fallible<R> {
    let (handler, contexts) = (global!(PG_exception_stack), global!(error_context_stack));
    let memory = global!(CurrentMemoryContext);
    let mut result = None;
    cee_scape::call_with_sigsetjmp(false, |landing| {
        // SAFETY: the buffer outlives the call, and the old handler is put back below.
        unsafe { pg_sys::PG_exception_stack = std::ptr::from_ref(landing).cast_mut().cast() };
        result = Some(call());
        0
    });
    // SAFETY: puts back what was there, as `PG_END_TRY` does.
    unsafe { (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = (handler, contexts) };
    result.ok_or_else(|| {
        // SAFETY: leaves `ErrorContext` for the context of our caller, which is still running.
        unsafe { pg_sys::CurrentMemoryContext = memory };
        Thrown(())
    })
}

/// `CHECK_FOR_INTERRUPTS`. It does not return from a termination.
pub fn check_for_interrupts() -> Fallible<()> {
    if !flag!(InterruptPending) {
        return Ok(());
    }
    // SAFETY: the closure owns nothing.
    unsafe { catch(|| raw::ProcessInterrupts()) }
}

/// Runs our own code. The outer error is a panic's message; errors of Postgres stay errors.
#[inline(always)]
pub fn contain<T>(body: impl FnOnce() -> Fallible<T>) -> Result<Fallible<T>, String> {
    catch_unwind(AssertUnwindSafe(body)).or_else(|panic| explain_panic(panic).map(Err))
}

#[cold]
fn explain_panic(panic: Box<dyn Any + Send>) -> Result<Thrown, String> {
    if let Some(CaughtError::PostgresError(error)) = panic.downcast_ref() {
        let mut report = Report::new(error.sql_error_code(), error.message());
        report.detail = error.detail().map(str::to_owned);
        report.hint = error.hint().map(str::to_owned);
        return Ok(report.error());
    }
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
    Err(text.unwrap_or("a panic without a message").to_owned())
}

/// The whole body of a function that Postgres calls, and for which a fault is an error.
pub fn boundary<T>(body: impl FnOnce() -> Fallible<T>) -> T {
    let result = contain(body).unwrap_or_else(|fault| {
        let text = format!("Traffic Control: internal fault: {fault}");
        Err(Report::new(PgSqlErrorCode::ERRCODE_INTERNAL_ERROR, text).error())
    });
    // SAFETY: `body` has returned, and our caller has nothing else in it.
    result.unwrap_or_else(|thrown| unsafe { thrown.rethrow() })
}

pub struct Report {
    code: c_int,
    text: String,
    detail: Option<String>,
    detail_in_log: Option<String>,
    hint: Option<String>,
    /// Shown as the function that raised it.
    origin: &'static CStr,
}

impl Report {
    pub fn new(code: PgSqlErrorCode, text: impl Into<String>) -> Self {
        Self {
            code: code as c_int,
            text: text.into(),
            detail: None,
            detail_in_log: None,
            hint: None,
            origin: c"report",
        }
    }

    /// For the five characters of a SQLSTATE, which Postgres packs in six bits each.
    pub fn with_sqlstate(state: &str, text: impl Into<String>) -> Self {
        let code = state.bytes().rev().fold(0, |code, it| code << 6 | c_int::from(it - b'0'));
        Self { code, ..Self::invalid_argument(text) }
    }

    /// For a warning or the log.
    pub fn note(text: impl std::fmt::Display) -> Self {
        Self::new(PgSqlErrorCode::ERRCODE_WARNING, format!("Traffic Control: {text}"))
    }

    pub fn invalid_argument(text: impl Into<String>) -> Self {
        Self::new(PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE, text)
    }

    pub fn not_preloaded() -> Self {
        let code = PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE;
        Self::new(code, "traffic_control is not in shared_preload_libraries")
            .hint("Add traffic_control to shared_preload_libraries in postgresql.conf, and restart the server.")
    }

    pub fn detail(mut self, detail: impl Into<String>) -> Self {
        self.detail = Some(detail.into());
        self
    }

    /// What the server log has in place of the detail.
    pub fn detail_in_log(self, detail_in_log: Option<String>) -> Self {
        Self { detail_in_log, ..self }
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    pub fn origin(self, origin: &'static CStr) -> Self {
        Self { origin, ..self }
    }

    pub fn error(self) -> Thrown {
        self.emit(pg_sys::PGERROR).err().unwrap_or(Thrown(()))
    }

    /// Ends the process; the error is only for the type checker.
    pub fn fatal(self) -> Thrown {
        self.emit(pg_sys::FATAL).err().unwrap_or(Thrown(()))
    }

    /// Like every message, it serves pending interrupts, and so may fail or end the process.
    pub fn warn(self) -> Fallible<()> {
        self.emit(pg_sys::WARNING)
    }

    /// Writes to the server log alone. Interrupts wait, so this is safe anywhere.
    pub fn log(self) {
        let held = global!(InterruptHoldoffCount);
        // SAFETY: `HOLD_INTERRUPTS`.
        unsafe { pg_sys::InterruptHoldoffCount = held + 1 };
        if let Err(out_of_memory) = self.emit(pg_sys::LOG_SERVER_ONLY) {
            out_of_memory.discard();
        }
        // SAFETY: `RESUME_INTERRUPTS`.
        unsafe { pg_sys::InterruptHoldoffCount = held };
    }

    fn emit(self, level: u32) -> Fallible<()> {
        let [text, detail, in_log, hint] =
            [Some(self.text), self.detail, self.detail_in_log, self.hint]
                .map(|part| part.as_deref().map(encoding::for_message));
        let plain = c"%s".as_ptr();
        let emit = || {
            // SAFETY: the sequence of `ereport`, with C strings that outlive it.
            unsafe {
                if raw::errstart(level as c_int, std::ptr::null()) {
                    raw::errcode(self.code);
                    text.as_ref().map(|text| raw::errmsg_internal(plain, text.as_ptr()));
                    detail.as_ref().map(|text| raw::errdetail_internal(plain, text.as_ptr()));
                    in_log.as_ref().map(|text| raw::errdetail_log(plain, text.as_ptr()));
                    hint.as_ref().map(|text| raw::errhint(plain, text.as_ptr()));
                    raw::errfinish(c"traffic_control".as_ptr(), 0, self.origin.as_ptr());
                }
            }
        };
        // SAFETY: the closure only borrows.
        unsafe { catch(emit) }
    }
}
