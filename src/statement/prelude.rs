//! The work on a statement before it starts to run: parsing, binding and planning.

use super::session::Session;
use crate::pg::{Local, clock, raw};
use pgrx::pg_sys::Portal;
use std::cell::Cell;
use traffic_control_core::connection::meter::Elapsed;
use traffic_control_core::time::{MICROSECOND, Nanos};

#[derive(Clone, Copy)]
struct Prelude {
    /// When the last statement ended.
    began: Nanos,
    /// When the last step that was timed ended. The statement cannot start earlier.
    latest: Nanos,
    /// In the latest Parse message, which may have had a transaction of its own.
    parsing: Nanos,
    planning: Nanos,
}

impl Prelude {
    const fn empty(now: Nanos) -> Self {
        Self { began: now, latest: now, parsing: 0, planning: 0 }
    }
}

static PRELUDE: Local<Cell<Prelude>> = Local(Cell::new(Prelude::empty(0)));

/// For the end of a statement.
#[inline]
pub fn begin(now: Nanos) {
    PRELUDE.set(Prelude::empty(now));
}

/// For the end of parse analysis in a Parse message.
pub fn parsed() {
    // SAFETY: reads a variable.
    let arrived = unsafe { raw::GetCurrentStatementStartTimestamp() };
    let parsing = (clock::timestamp_in(0) - arrived).max(0).saturating_mul(MICROSECOND);
    PRELUDE.update(|prelude| Prelude { parsing, ..prelude });
}

#[inline]
pub fn planning_so_far() -> Nanos {
    PRELUDE.get().planning
}

/// `began` is earlier than the planner's start by [`planning_so_far`].
pub fn planned(began: Nanos) {
    let latest = clock::now();
    PRELUDE.update(|prelude| Prelude { latest, planning: latest - began, ..prelude });
}

pub fn forget_planning() {
    PRELUDE.update(|prelude| Prelude { planning: 0, ..prelude });
}

/// For a statement that starts, or that is refused.
pub fn forget() {
    PRELUDE.update(|prelude| Prelude { parsing: 0, planning: 0, ..prelude });
}

impl Session {
    /// The earliest that the next statement can have started, found without reading a clock.
    #[inline]
    pub fn earliest_start(&self) -> Nanos {
        self.message_arrived().max(PRELUDE.get().latest)
    }

    /// The time that the statement of this running portal had taken by `now`.
    #[inline]
    pub fn prelude(&self, portal: Portal, now: Nanos) -> Elapsed {
        let Prelude { began, parsing, planning, .. } = PRELUDE.get();
        // SAFETY: the portal is running. It has the time of the Query or Bind message that made it.
        let arrived = self.moment_of(unsafe { (*portal).creation_time }).max(began);
        Elapsed { wall: planning, intake: parsing + (now - arrived - planning).max(0) }
    }
}
