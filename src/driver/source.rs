//! A statement's text, where Postgres keeps it.

use crate::pg::{Local, bytes, clock, global};
use std::cell::Cell;
use std::ffi::c_char;
use std::ops::Range;
use traffic_control_core::measure::description::{self, SqlText};
use traffic_control_core::statement::classifier::LONGEST_MEMO;

#[derive(Clone, Copy, Default)]
pub struct SourceText {
    /// The client's text, or null. It lasts as long as the portal, which outlives the statement's abort.
    pub sql: *const c_char,
    /// The text of the `PREPARE`, or null.
    pub prepared: *const c_char,
    /// The statement's own start and length in the last of those; a length of zero is all the rest.
    pub span: (i32, i32),
}

impl SourceText {
    /// Measures a message of many statements only once. It is known by its address and the time it came.
    #[cold]
    fn long_message(&self) -> (usize, Option<(usize, i64)>) {
        static LAST: Local<Cell<((usize, i64), usize)>> = Local(Cell::new(((0, 0), 0)));
        let message = (self.sql == global!(debug_query_string))
            .then(|| (self.sql.addr(), clock::message_timestamp()));
        let (known, known_length) = LAST.get();
        // SAFETY: see the field.
        let measure = || unsafe { libc::strlen(self.sql) };
        let length = if message == Some(known) { known_length } else { measure() };
        LAST.set((message.unwrap_or_default(), length));
        (length, message)
    }
}

impl SourceText {
    /// The client's current message, or the start of its last one.
    pub fn of_message() -> Self {
        Self { sql: crate::pg::message::text(), ..Self::default() }
    }
}

impl description::Source for SourceText {
    #[inline(always)]
    fn text(&self) -> SqlText<'_> {
        if self.sql.is_null() {
            std::hint::cold_path();
            return SqlText::default();
        }
        // SAFETY: see the fields.
        unsafe {
            let (length, message) = match libc::strnlen(self.sql, LONGEST_MEMO + 1) {
                short @ ..=LONGEST_MEMO => (short, None),
                _ => self.long_message(),
            };
            let sql = std::slice::from_raw_parts(self.sql.cast(), length);
            SqlText { sql, prepared: bytes(self.prepared), message }
        }
    }

    fn span(&self) -> Range<usize> {
        let [start, length] = [self.span.0, self.span.1].map(|it| usize::try_from(it).unwrap_or(0));
        start..start + length
    }

    #[inline]
    fn has_prepared(&self) -> bool {
        !self.prepared.is_null()
    }

    fn without_prepared(self) -> Self {
        Self { prepared: std::ptr::null(), ..self }
    }
}
