//! The `wal` guard's side in Postgres.

mod purpose;
mod server;

use super::{InPostgres, with_client};
use crate::pg::node::Node;
use crate::pg::report::{self, Fallible};
use crate::pg::{Local, global, process};
use crate::shmem::{self, Allocator};
use pgrx::pg_sys::{self, ProcessUtilityContext, QueryDesc};
use server::WalFiles;
use std::cell::Cell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::time::Nanos;
use traffic_control_core::guards::wal::{Purpose, WalGuard};

pub type Guard = WalGuard<WalFiles>;

#[unsafe(link_section = ".data.every_statement")]
static ALERT: Local<Cell<Option<&AtomicBool>>> = Local(Cell::new(None));
/// The last statement in which a plan or a command started that writes.
static HAS_NESTED_WRITE: Local<Cell<Nanos>> = Local(Cell::new(0));

impl InPostgres for Guard {
    fn new(memory: &mut Allocator) -> Self {
        let guard = WalGuard::new(memory, WalFiles);
        ALERT.set(memory.is_real().then(|| guard.alert()));
        guard
    }

    #[inline(always)]
    fn at_executor_start(query: &QueryDesc) {
        // SAFETY: a query has a plan.
        if purpose::plan_writes(unsafe { &*query.plannedstmt }) && open_statement() != 0 {
            before_nested_plan();
        }
    }

    fn before_utility(
        statement: Node<pg_sys::Node>,
        _: ProcessUtilityContext::Type,
    ) -> Fallible<()> {
        match open_statement() {
            // A `COMMIT` must not have its deferred triggers put down to the last statement.
            0 if has_alert() => {
                with_client(|guards, client| guards.wal.end_trial(client, false)).map(drop)
            }
            0 => Ok(()),
            _ if purpose::is_the_clients(statement) => Ok(()),
            _ => before_nested(purpose::of_utility(statement)),
        }
    }

    #[inline(always)]
    fn before_commit() -> Fallible<()> {
        if !has_alert() {
            return Ok(());
        }
        std::hint::cold_path();
        with_client(|guards, client| {
            guards.wal.end_trial(client, !process::is_in_transaction_block())
        })
        .map(drop)
    }
}

#[inline]
fn has_alert() -> bool {
    ALERT.get().is_some_and(|it| it.load(Relaxed))
}

/// Its `Process::since`, or zero.
#[inline]
fn open_statement() -> Nanos {
    shmem::segment()
        .filter(|_| process::serves_a_client())
        .map_or(0, |it| it.my_process().since.load(Relaxed))
}

#[cold]
#[inline(never)]
fn before_nested_plan() {
    report::boundary(|| before_nested(Purpose::Writes));
}

fn before_nested(purpose: Purpose) -> Fallible<()> {
    if purpose == Purpose::Writes {
        HAS_NESTED_WRITE.set(open_statement());
    }
    if purpose == Purpose::Unknown || !has_alert() || global!(proc_exit_inprogress) {
        return Ok(());
    }
    with_client(|guards, client| guards.wal.at_nested(client, purpose)).map(drop)
}
