//! The `migrations` guard's side in Postgres.

mod safe_form;

use super::{InPostgres, with_client};
use crate::pg::lock_waits::{STEP_ASIDE, SharedLockTable};
use crate::pg::node::Node;
use crate::pg::report::Fallible;
use crate::pg::{Local, process};
use crate::settings::define::{ChangedBy, Define, IntegerSetting};
use crate::shmem::Allocator;
use pgrx::pg_sys::{self, LockStmt, ProcessUtilityContext, RangeVar};
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ffi::c_int;
use traffic_control_core::base::time::{MILLISECOND, Nanos};
use traffic_control_core::guards::migrations::{DdlSession, MigrationsGuard};
use traffic_control_core::measure::lock_waits::{StepAsideState, is_table_of_a_migration_tool};

pub type Guard = MigrationsGuard;

static TIMEOUT: IntegerSetting = IntegerSetting::new(
    c"traffic_control.migration_timeout",
    3000,
    0..=c_int::MAX,
    c"How long DDL that cannot step aside may keep queries waiting; 0 is for ever.",
)
.in_milliseconds()
.changed(ChangedBy::Anyone);

static SAFE_FORM: Local<Cell<Option<&str>>> = Local(Cell::new(None));
/// The tables of migration tools that this session has named in `LOCK`. A checkpoint cannot read names.
static TOOL_TABLES: Local<RefCell<BTreeSet<u32>>> = Local(RefCell::new(BTreeSet::new()));

impl InPostgres for Guard {
    fn new(memory: &mut Allocator) -> Self {
        MigrationsGuard::new(memory, &SharedLockTable)
    }

    fn install() {
        TIMEOUT.define();
    }

    fn before_utility(statement: Node, context: ProcessUtilityContext::Type) -> Fallible<()> {
        if context != ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND {
            SAFE_FORM.set(safe_form::of(statement));
        }
        let names =
            statement.cast::<LockStmt>().into_iter().flat_map(|it| it.children(|it| it.relations));
        for table in names.filter_map(find_tool_table) {
            TOOL_TABLES.borrow_mut().insert(table);
        }
        Ok(())
    }

    /// A statement that waits for a lock while it is parsed has no cancel of ours to stop it.
    fn after_checkpoint() -> Fallible<()> {
        if process::waits_for_a_lock(process::me()) {
            with_client(|guards, client| guards.migrations.carry_out_pending_stop(client))?;
        }
        Ok(())
    }
}

fn find_tool_table(name: Node<RangeVar>) -> Option<u32> {
    let table = name.c_str(|it| it.relname)?;
    is_table_of_a_migration_tool(&table.to_string_lossy()).then_some(())?;
    // SAFETY: catalog lookups by C strings, which give zero for what is missing.
    let oid = unsafe {
        match name.c_str(|it| it.schemaname) {
            Some(schema) => pg_sys::get_relname_relid(
                table.as_ptr(),
                pg_sys::get_namespace_oid(schema.as_ptr(), true),
            ),
            None => pg_sys::RelnameGetRelid(table.as_ptr()),
        }
    };
    Some(oid.to_u32()).filter(|&oid| oid != 0)
}

impl DdlSession for SharedLockTable {
    fn timeout(&self) -> Nanos {
        Nanos::from(TIMEOUT.get()) * MILLISECOND
    }

    fn urge_to_step_aside(&self) {
        STEP_ASIDE.set(StepAsideState::Urged);
    }

    fn safe_form(&self) -> Option<&'static str> {
        SAFE_FORM.get()
    }

    fn is_table_of_a_migration_tool(&self, table: u32) -> bool {
        TOOL_TABLES.borrow().contains(&table)
    }
}
