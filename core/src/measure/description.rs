//! What is known of a statement before it runs.

use crate::base::ids::PortalId;
use std::ops::Range;

/// The text that a statement came in, which may hold other statements too.
#[derive(Clone, Copy, Default)]
pub struct SqlText<'a> {
    pub sql: &'a [u8],
    /// For `EXECUTE`, the text of its `PREPARE`.
    pub prepared: &'a [u8],
    /// Equal for the statements of one long message, if it is known.
    pub message: Option<(usize, i64)>,
}

/// A handle on a text. Most statements never need theirs, so it is not even measured until then.
pub trait Source: Copy + Default {
    fn text(&self) -> SqlText<'_>;
    /// The statement's own part of the text: that of the `PREPARE`, if there is one.
    fn span(&self) -> Range<usize>;
    /// The text of a `PREPARE` lasts only until the statement starts.
    fn has_prepared(&self) -> bool;
    fn without_prepared(self) -> Self;

    fn own_text(&self) -> &[u8] {
        let (SqlText { sql, prepared, .. }, span) = (self.text(), self.span());
        let whole = if prepared.is_empty() { sql } else { prepared };
        let rest = whole.get(span.start..).unwrap_or(whole);
        rest.get(..span.len()).filter(|own| !own.is_empty()).unwrap_or(rest)
    }
}

/// What a rule can know of a statement besides its tags and its session.
#[derive(Clone, Copy, Default)]
pub struct Identity {
    /// Zero if Postgres computed none.
    pub query_id: i64,
    pub command: &'static str,
    pub via_execute: bool,
    /// Equal only for statements with the same tables. Zero while no rule asks for them.
    pub tables: u64,
}

impl Identity {
    /// May take equal commands for different ones, which is cheaper than comparing them.
    #[inline]
    pub(crate) fn is_surely(&self, other: &Self) -> bool {
        (self.query_id, self.via_execute, self.tables)
            == (other.query_id, other.via_execute, other.tables)
            && std::ptr::eq(self.command, other.command)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Description<T> {
    pub portal: PortalId,
    pub source: T,
    pub identity: Identity,
    /// Zero without a plan.
    pub plan_cost: f64,
    pub may_probe: bool,
}
