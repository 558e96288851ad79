//! The `memory` guard's side in Postgres.

mod allocator;
mod linux;

use super::holdings::{self, StaticGuard, with_check};
use super::{CursorEvent, InPostgres, with_client};
use crate::call::{Row, row};
use crate::pg::report::{self, Fallible};
use crate::pg::{Local, bytes, clock, global, process};
use crate::shmem::Allocator;
use crate::{settings, shmem};
use linux::ProcFiles;
use pgrx::{PgSqlErrorCode, pg_sys};
use std::cell::Cell;
use std::ffi::c_void;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::size::Bytes;
use traffic_control_core::guards::holdings::Overuse;
use traffic_control_core::guards::memory::{MemoryGuard, allocation};

pub type Guard = &'static StaticGuard<MemoryGuard<ProcFiles>>;

static GUARD: Local<StaticGuard<MemoryGuard<ProcFiles>>> = StaticGuard::new();
static SEES_ALLOCATIONS: Local<Cell<bool>> = Local(Cell::new(false));
/// The reason why the last allocation was refused, until its error is raised.
static REFUSAL: Local<Cell<Option<Overuse>>> = Local(Cell::new(None));

impl InPostgres for Guard {
    fn new(memory: &mut Allocator) -> Self {
        GUARD.set(MemoryGuard::new(memory, ProcFiles))
    }

    fn install() {
        SEES_ALLOCATIONS.set(allocator::install(allows));
    }

    fn at_login() -> Fallible<()> {
        if process::serves_a_client() {
            GUARD.with(|it| it.at_login(process::me()));
        }
        Ok(())
    }

    fn after_checkpoint() -> Fallible<()> {
        let segment =
            shmem::segment().filter(|_| process::serves_a_client() && !process::is_logging_in());
        if segment.is_some_and(|it| it.my_process().open_activity().is_none())
            && !GUARD.awaits_release()
            && linux::heap_has_changed()
        {
            GUARD.with(|guard| with_check(|by| guard.measure_between_statements(by)));
        }
        Ok(())
    }

    fn at_cursor(event: CursorEvent) {
        GUARD.with(|guard| match event {
            CursorEvent::Runs => guard.allocations.note_cursor_run(clock::message_timestamp()),
            CursorEvent::Closed => guard.allocations.note_closed_cursor(),
        });
    }

    fn add_to_activity(&self, rows: &mut [(ProcessId, Row)]) {
        self.with(|it| holdings::add_sizes(&it.ledger, rows, |size| row! { memory_bytes: size }));
    }

    fn unavailable() -> Option<String> {
        let loss = "a hook in malloc (the memory guard does not cover parsing, or one large call)";
        (!SEES_ALLOCATIONS.get()).then(|| loss.to_owned())
    }
}

/// Postgres is in the middle of an allocation, so nothing here calls it, not even to log a fault.
fn allows(request: Bytes, asked: Bytes) -> bool {
    let check = || {
        let is_due = GUARD
            .with(|it| it.count_allocations(clock::message_timestamp(), asked, clock::now()))?;
        // Without a text, a backend is still reading its message, or is committing.
        if !is_due || settings::bypass() || global!(debug_query_string).is_null() {
            return None;
        }
        let check = |guard: &mut MemoryGuard<_>| {
            with_check(|by| {
                let is_exempt = || match with_client(|_, client| allocation::is_exempt(client)) {
                    Ok(answer) => answer == Some(true),
                    Err(thrown) => {
                        thrown.discard();
                        true
                    }
                };
                let overuse = guard.check_allocation(by, request)?;
                (by.policy.rules.is_empty() || !guard.allocations.is_exempt(is_exempt))
                    .then_some(overuse)
            })
        };
        GUARD.update(check)??
    };
    REFUSAL.set(std::panic::catch_unwind(check).unwrap_or(None));
    REFUSAL.get().inspect(|_| allocator::on_next_error(explain)).is_none()
}

/// Raises our error in place of Postgres's. Some callers do without the memory, so a refusal counts only here.
extern "C-unwind" fn explain(_: *mut c_void) {
    // SAFETY: Postgres calls this while it raises an error, ours too, and allows another error from here.
    unsafe {
        if pg_sys::geterrcode() != PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY as i32 {
            return;
        }
        // Logging a huge statement would copy it several times, before any memory is freed.
        if bytes(global!(debug_query_string)).len() > allocation::STEP as usize {
            pg_sys::errhidestmt(true);
        }
    }
    if let Some(overuse) = REFUSAL.take() {
        report::boundary(|| {
            with_client(|_, client| MemoryGuard::<ProcFiles>::refuse_allocation(client, overuse))
        });
    }
}
