//! Runs one custom query: read-only, as its role, and leaving nothing behind for the next.

use super::trust;
use crate::pg::report::{Fallible, Report, Thrown, catch};
use crate::pg::{clock, encoding, global, guc, raw};
use pgrx::pg_sys::{self, BackendState};
use std::ptr::{null, null_mut};
use traffic_control_core::base::time::Nanos;
use traffic_control_core::policy::config::CustomMetric;

pub enum Failure {
    TimedOut,
    Other(String),
}

/// Overrides the server's settings, and any that the database's owner has chosen.
pub fn fix_settings() {
    let settings = [
        (c"search_path", c"\"$user\", public"),
        // A row security policy is code of the table's owner. With this off, the query fails instead.
        (c"row_security", c"off"),
        (c"default_transaction_isolation", c"read committed"),
        // A parallel worker would take a slot, and lack the hooks of `trust`.
        (c"max_parallel_workers_per_gather", c"0"),
        (c"jit", c"off"),
    ];
    for (name, value) in settings {
        guc::set_for_session(name, value);
    }
}

pub fn run(metric: &CustomMetric, allowed: Nanos) -> Result<f64, Failure> {
    let (memory, deadline) = (global!(CurrentMemoryContext), clock::now() + allowed);
    // SAFETY: no transaction is open. The statement timeout cancels like any backend's.
    unsafe {
        pg_sys::SetCurrentStatementStartTimestamp();
        pg_sys::StartTransactionCommand();
        pg_sys::XactReadOnly = true;
        raw::enable_timeout_at(raw::STATEMENT_TIMEOUT, clock::timestamp_in(allowed));
    }
    let result = as_role(metric);
    // SAFETY: a cancel that came too late for this query must not hit the next.
    unsafe {
        raw::disable_timeout(raw::STATEMENT_TIMEOUT, false);
        pg_sys::QueryCancelPending = 0;
    }
    // SAFETY: the closure owns nothing.
    let result = result
        .and_then(|value| unsafe { catch(|| raw::CommitTransactionCommand()).map(|()| value) });
    let result = result.map_err(|thrown| abort(thrown, deadline));
    // SAFETY: the transaction is over, but advisory locks and cached plans would outlast it.
    unsafe {
        pg_sys::CurrentMemoryContext = memory;
        pg_sys::LockReleaseSession(pg_sys::USER_LOCKMETHOD as pg_sys::LOCKMETHODID);
        pg_sys::ResetPlanCache();
        pg_sys::pgstat_report_stat(false);
        pg_sys::pgstat_report_activity(BackendState::STATE_IDLE, null());
    }
    result
}

fn abort(thrown: Thrown, deadline: Nanos) -> Failure {
    // SAFETY: there is an error to copy. The copy goes with the transaction, whose abort also restores
    // the user and the settings.
    unsafe {
        pg_sys::CurrentMemoryContext = pg_sys::TopTransactionContext;
        let error = &*pg_sys::CopyErrorData();
        let cancelled = error.sqlerrcode == pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED as i32;
        let message = encoding::from_database(error.message);
        thrown.discard();
        pg_sys::AbortCurrentTransaction();
        match cancelled && clock::now() >= deadline {
            true => Failure::TimedOut,
            false => Failure::Other(message),
        }
    }
}

fn as_role(metric: &CustomMetric) -> Fallible<f64> {
    let [role, text] = [&metric.role, &metric.query].map(|text| encoding::to_database(text));
    let restricted = pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION;
    let (mut user, mut context) = (pg_sys::InvalidOid, 0);
    // SAFETY: in a transaction, whose abort undoes all this after an error. The closures only borrow.
    unsafe {
        pg_sys::pgstat_report_activity(BackendState::STATE_RUNNING, text.as_ptr());
        let role = catch(|| raw::get_role_oid(role.as_ptr(), false))?;
        pg_sys::GetUserIdAndSecContext(&raw mut user, &raw mut context);
        pg_sys::SetUserIdAndSecContext(role, context | restricted as i32);
        let level = pg_sys::NewGUCNestLevel();
        pg_sys::SPI_connect();
        pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());

        trust::begin_parsing(role);
        let plan = catch(|| raw::SPI_prepare(text.as_ptr(), 0, null_mut()))?;
        trust::end_parsing();
        if !pg_sys::SPI_is_cursor_plan(plan) {
            return Err(unusable("is not one statement that returns a value"));
        }
        // A second row is enough to know that there are too many.
        catch(|| raw::SPI_execute_plan(plan, null_mut(), null(), false, 2))?;
        let value = single_number()?;

        pg_sys::PopActiveSnapshot();
        pg_sys::SPI_finish();
        pg_sys::AtEOXact_GUC(false, level);
        pg_sys::SetUserIdAndSecContext(user, context);
        Ok(value)
    }
}

/// Errors name the type and never the value, which readers of `metrics` may not be allowed to see.
fn single_number() -> Fallible<f64> {
    // SAFETY: the result of the statement that just ran, which lasts until `SPI_finish`.
    let table = match (unsafe { pg_sys::SPI_tuptable.as_ref() }, global!(SPI_processed)) {
        (Some(table), 1) => table,
        (Some(_), 2..) => return Err(unusable("returned more than one row")),
        _ => return Err(unusable("returned no row")),
    };
    // SAFETY: the table has one row, and its first column is read only if there is one.
    unsafe {
        let columns = (*table.tupdesc).natts;
        if columns != 1 {
            return Err(unusable(&format!("returned {columns} columns, not one")));
        }
        let text = catch(|| raw::SPI_getvalue(*table.vals, table.tupdesc, 1))?;
        if text.is_null() {
            return Err(unusable("returned null"));
        }
        let number = encoding::from_database(text).trim().parse::<f64>().ok();
        number.filter(|it| it.is_finite()).ok_or_else(|| {
            let kind = encoding::from_database(pg_sys::SPI_gettype(table.tupdesc, 1));
            unusable(&format!("returned a value of type {kind} that is not a finite number"))
        })
    }
}

fn unusable(problem: &str) -> Thrown {
    Report::invalid_argument(format!("the query {problem}")).error()
}
