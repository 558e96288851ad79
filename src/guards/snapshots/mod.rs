//! The `snapshots` guard's side in Postgres.

mod horizon;

use super::InPostgres;
use crate::pg::node::Node;
use crate::pg::report::{Fallible, Report};
use crate::pg::{Local, backends, clock, compat, global, process, relations};
use crate::settings::define::{ChangedBy, Define, IntegerSetting};
use crate::shmem::Allocator;
use pgrx::pg_sys::{self, GucSource, QueryDesc};
use std::cell::Cell;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::time::{MICROSECOND, MILLISECOND, Nanos};
use traffic_control_core::decisions::Notice;
use traffic_control_core::guards::snapshots::{
    OwnTransaction, RowCounts, SampledTables, SnapshotHost, SnapshotsGuard, XminHolder,
};

pub type Guard = SnapshotsGuard<ServerSnapshots>;

static TIMEOUT: IntegerSetting = IntegerSetting::new(
    c"traffic_control.snapshot_timeout",
    60_000,
    0..=i32::MAX,
    c"How long a transaction may hold back vacuum while its dead rows slow others down. 0 is for ever.",
)
.in_milliseconds()
.changed(ChangedBy::Anyone);

#[unsafe(link_section = ".data.every_statement")]
static IS_NOTING_TABLES: Local<Cell<bool>> = Local(Cell::new(false));
static TABLES: Local<Cell<SampledTables>> = Local(Cell::new([0; 8]));
/// A function may start millions of plans, of which only the first are looked at.
static PLANS_LEFT: Local<Cell<u32>> = Local(Cell::new(0));

impl InPostgres for Guard {
    fn new(memory: &mut Allocator) -> Self {
        Self::with_host(memory, ServerSnapshots)
    }

    fn install() {
        TIMEOUT.define();
    }

    fn at_login() -> Fallible<()> {
        super::fresh().inspect(|guards| guards.snapshots.log_in(process::me()));
        Ok(())
    }

    #[inline(always)]
    fn at_executor_start(query: &QueryDesc) {
        if IS_NOTING_TABLES.get() {
            note_tables_of(query);
        }
    }
}

#[cold]
#[inline(never)]
fn note_tables_of(query: &QueryDesc) {
    IS_NOTING_TABLES.set(PLANS_LEFT.replace(PLANS_LEFT.get().saturating_sub(1)) > 1);
    // SAFETY: a query's plan outlasts its start.
    let Some(plan) = (unsafe { Node::new(query.plannedstmt) }) else { return };
    let mut tables = TABLES.get();
    relations::for_each(plan, |table: pg_sys::Oid| {
        if let Some(place) = tables.iter_mut().find(|it| [table.to_u32(), 0].contains(it)) {
            *place = table.to_u32();
        }
    });
    TABLES.set(tables);
}

#[derive(Clone)]
pub struct ServerSnapshots;

impl SnapshotHost for ServerSnapshots {
    fn buffers(&self) -> i64 {
        global!(pgBufferUsage).shared_blks_hit + global!(pgBufferUsage).shared_blks_read
    }

    fn note_tables(&self) {
        IS_NOTING_TABLES.set(true);
        PLANS_LEFT.set(16);
    }

    fn take_tables(&self) -> SampledTables {
        IS_NOTING_TABLES.set(false);
        TABLES.take()
    }

    fn my_transaction(&self) -> OwnTransaction {
        // SAFETY: reads this process's own entry and the state of its transaction.
        let (xmin, began) =
            unsafe { ((*global!(MyProc)).xmin, pg_sys::GetCurrentTransactionStartTimestamp()) };
        OwnTransaction {
            id: self.transaction_of(process::me()),
            age: (clock::timestamp_in(0) - began).saturating_mul(MICROSECOND),
            xmin: xmin.into_inner(),
            has_written: process::has_written(),
        }
    }

    fn is_backup(&self) -> bool {
        // SAFETY: a setting's record lasts, and only this process writes it.
        let source =
            unsafe { compat::find_setting(c"idle_in_transaction_session_timeout").as_ref() }
                .map(|it| it.source);
        global!(IdleInTransactionSessionTimeout) == 0 && source >= Some(GucSource::PGC_S_USER)
    }

    fn timeout(&self) -> Nanos {
        Nanos::from(TIMEOUT.get()) * MILLISECOND
    }

    fn transaction_of(&self, process: ProcessId) -> u32 {
        // SAFETY: it is an entry of the process array.
        unsafe { compat::local_transaction_of(process::entry(process)) }
    }

    fn holders(&self) -> (u64, Vec<XminHolder>) {
        horizon::holders()
    }

    fn rows_in(&self, database: u32, tables: &[u32]) -> RowCounts {
        horizon::rows_in(database, tables)
    }

    fn application_name_of(&self, pid: i32) -> String {
        backends::all()
            .into_iter()
            .find(|it| it.pid == pid)
            .map(|it| it.application_name)
            .unwrap_or_default()
    }

    fn log(&self, Notice { message, is_logged, .. }: Notice) {
        if is_logged {
            Report::new(pgrx::PgSqlErrorCode::ERRCODE_WARNING, message.text)
                .detail(message.detail)
                .hint(message.hint)
                .log();
        }
    }
}
