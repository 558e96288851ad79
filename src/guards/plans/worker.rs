//! Short-lived workers for what is too slow for the sampler: saving the file, and `ANALYZE`.

use super::{state, store, tables};
use crate::pg::encoding::to_database;
use crate::pg::report::{Fallible, boundary};
use crate::pg::worker::{self, Supervised};
use crate::pg::{Local, clock, compat, raw, sleep};
use pgrx::pg_sys::{self, Datum, ForkNumber, Oid};
use std::cell::RefCell;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::time::{MILLISECOND, Nanos};

/// A table that DDL or a vacuum has locked is tried this often, and then left to autovacuum.
const TRIES: usize = 20;
const BETWEEN_TRIES: Nanos = 250 * MILLISECOND;

static SAVER: Local<RefCell<Option<Supervised>>> = Local(RefCell::new(None));
static ANALYZER: Local<RefCell<Option<Supervised>>> = Local(RefCell::new(None));

fn is_running(worker: &RefCell<Option<Supervised>>) -> bool {
    worker.borrow().as_ref().is_some_and(|it| it.is_started() && !it.has_exited())
}

pub fn start_saving() {
    if !is_running(&SAVER) {
        SAVER.replace(Some(Supervised::start(
            "traffic_control plans",
            "traffic_control_save_plans",
            0,
            clock::now(),
        )));
    }
}

pub fn start_analyzing(database: u32) -> bool {
    let worker = Supervised::start(
        "traffic_control analyze",
        "traffic_control_analyze",
        database as usize,
        clock::now(),
    );
    ANALYZER.borrow_mut().insert(worker).had_slot
}

pub fn is_analyzing() -> bool {
    is_running(&ANALYZER)
}

#[unsafe(no_mangle)]
extern "C-unwind" fn traffic_control_save_plans(_: Datum) {
    worker::begin_without_database();
    boundary(|| Ok(state::shared().map(|it| store::save_or_log(&it.plans, true))));
}

#[unsafe(no_mangle)]
extern "C-unwind" fn traffic_control_analyze(database: Datum) {
    unsafe extern "C-unwind" {
        fn BackgroundWorkerInitializeConnectionByOid(database: Oid, user: Oid, flags: u32);
    }
    let database = database.value() as u32;
    compat::on_signal(libc::SIGTERM, raw::die);
    // SAFETY: the start of a worker. A failure to connect ends the process.
    unsafe {
        pg_sys::BackgroundWorkerUnblockSignals();
        BackgroundWorkerInitializeConnectionByOid(database.into(), Oid::INVALID, 0);
    }
    boundary(|| {
        let Some(shared) = state::shared() else { return Ok(()) };
        while let Some(table) = shared.statistics.take(database) {
            analyze_when_free(shared, table)?;
        }
        Ok(())
    });
}

fn analyze_when_free(shared: &super::Guard, table: u32) -> Fallible<()> {
    for _ in 0..TRIES {
        let enforces = shared.plans.flags.enforces.load(Relaxed);
        match worker::in_transaction(|| try_to_analyze(table, enforces)) {
            AnalyzeOutcome::Locked => sleep::until(clock::now() + BETWEEN_TRIES)?,
            AnalyzeOutcome::NotNeeded => break,
            AnalyzeOutcome::Needed(name) => {
                shared.statistics.found(table, &name, enforces);
                break;
            }
        }
    }
    Ok(())
}

enum AnalyzeOutcome {
    Locked,
    NotNeeded,
    /// With the table's name.
    Needed(String),
}

/// It never waits for a lock, so it cancels no autovacuum and joins no queue.
fn try_to_analyze(table: u32, enforces: bool) -> AnalyzeOutcome {
    // SAFETY: in a transaction, whose end releases the locks. An error ends the worker.
    unsafe {
        let lock =
            |mode: u32| pg_sys::ConditionalLockRelationOid(table.into(), mode as pg_sys::LOCKMODE);
        if !lock(pg_sys::AccessShareLock) {
            return AnalyzeOutcome::Locked;
        }
        let Some(name) = tables::name_of(table).filter(|_| tables::lacks_statistics(table)) else {
            return AnalyzeOutcome::NotNeeded;
        };
        let relation = pg_sys::relation_open(table.into(), pg_sys::NoLock as pg_sys::LOCKMODE);
        let is_empty =
            pg_sys::RelationGetNumberOfBlocksInFork(relation, ForkNumber::MAIN_FORKNUM) == 0;
        let schema = pg_sys::get_namespace_name((*(*relation).rd_rel).relnamespace);
        let quoted = pg_sys::quote_qualified_identifier(schema, pg_sys::get_rel_name(table.into()));
        pg_sys::relation_close(relation, pg_sys::NoLock as pg_sys::LOCKMODE);
        match (is_empty, enforces) {
            (true, _) => return AnalyzeOutcome::NotNeeded,
            (false, false) => return AnalyzeOutcome::Needed(name),
            (false, true) if !lock(pg_sys::ShareUpdateExclusiveLock) => {
                return AnalyzeOutcome::Locked;
            }
            (false, true) => {}
        }
        let command = [b"ANALYZE (SKIP_LOCKED) ", crate::pg::bytes(quoted), b"\0"].concat();
        pg_sys::pgstat_report_activity(
            pg_sys::BackendState::STATE_RUNNING,
            to_database(&format!("ANALYZE {name}")).as_ptr(),
        );
        pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        pg_sys::SPI_connect();
        pg_sys::SPI_execute(command.as_ptr().cast(), false, 0);
        pg_sys::SPI_finish();
        pg_sys::PopActiveSnapshot();
        AnalyzeOutcome::Needed(name)
    }
}
