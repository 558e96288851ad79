//! The table of published versions.

use super::subscribers::without_decoding;
use crate::pg::named_lock::NamedLock;
use crate::pg::report::{Fallible, Report, Thrown};
use crate::pg::table::{self, Absent, TableRow};
use crate::pg::{catalog, global, owners, process};
use crate::settings;
use pgrx::pg_sys::{self, Oid};
use pgrx::{PgSqlErrorCode, Spi};
use traffic_control_core::policy::Published;

const KEPT_VERSIONS: i64 = 20;
pub const NAME: &str = "traffic_control.published_versions";
pub const UNTRUSTED: &str = "traffic_control.published_versions is ignored, since it or its schema does not belong to a superuser";

/// A transaction that writes the table holds this lock until it ends.
pub(super) const WRITING: NamedLock = NamedLock::ours(2);

pub fn read<T>(wait: bool, read: impl FnOnce(&[TableRow]) -> T) -> Result<T, Absent> {
    table::read(c"traffic_control", c"published_versions", wait, read)
}

/// Invalid if there is no table.
pub(super) fn oid() -> Oid {
    catalog::find_table(b"traffic_control", b"published_versions").unwrap_or(Oid::INVALID)
}

/// Makes the table go with the extension, which is about to be dropped. Otherwise `pg_restore --clean`
/// of a dump that predates the table could drop neither the extension nor its schema.
pub fn drop_with(extension: Oid) {
    let table = oid();
    if table == Oid::INVALID || extension == Oid::INVALID || global!(XactReadOnly) {
        return;
    }
    let [table, extension] =
        [(pg_sys::RelationRelationId, table), (pg_sys::ExtensionRelationId, extension)].map(
            |(class, object)| pg_sys::ObjectAddress {
                classId: class,
                objectId: object,
                objectSubId: 0,
            },
        );
    // SAFETY: both objects exist. If the drop fails, the abort removes the dependency.
    unsafe {
        pg_sys::recordDependencyOn(&table, &extension, pg_sys::DependencyType::DEPENDENCY_AUTO);
        pg_sys::CommandCounterIncrement();
    }
}

pub(super) fn newest(rows: &[TableRow]) -> Option<&TableRow> {
    rows.iter().max_by_key(|row| row.bigint(c"version"))
}

/// `None` if a column is missing, null or of another type.
pub(super) fn contents(row: &TableRow) -> Option<Published> {
    Some(Published {
        version: Some(row.bigint(c"version")?),
        policy: row.text(c"policy")?,
        throttles: row.text(c"throttles")?,
    })
}

pub fn unless_superuser() -> Option<Report> {
    let text = "Traffic Control: only a superuser can change what is published";
    (!owners::is_superuser(owners::current_user()))
        .then(|| Report::new(PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE, text))
}

/// Why this session cannot publish.
pub fn obstacle() -> Option<Report> {
    let database = settings::policy_database();
    unless_superuser().or_else(|| {
        if process::on_standby() {
            let text = "Traffic Control: a standby cannot change what is published";
            let hint = "Do it on the primary. Here, throttle() without everywhere still works.";
            return Some(
                Report::new(PgSqlErrorCode::ERRCODE_READ_ONLY_SQL_TRANSACTION, text).hint(hint),
            );
        }
        (!table::is_in_database(&database)).then(|| {
            let text = format!(
                "Traffic Control: what is published is in database \"{}\"",
                database.to_string_lossy()
            );
            Report::new(PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, text)
                .hint("Connect to it, or set traffic_control.policy_database on every server.")
        })
    })
}

/// The next version, which starts as a copy of the last.
pub struct Draft(pub Published);

impl Draft {
    /// Waits for any other transaction that is publishing.
    pub fn begin() -> Fallible<Self> {
        if let Some(obstacle) = obstacle() {
            return Err(obstacle.error());
        }
        WRITING.acquire();
        match read(true, |rows| newest(rows).and_then(contents)) {
            Err(Absent::Untrusted) => Err(failed(UNTRUSTED)),
            Ok(Some(last)) => Ok(Self(last)),
            // If the table was lost, start from the version in force.
            _ => crate::policy::published().map(Self).map_err(failed),
        }
    }

    /// Gives the new version's number.
    pub fn store(self) -> Fallible<i64> {
        let Published { version, policy, throttles } = self.0;
        let version = version.unwrap_or(0).saturating_add(1);
        // As bytes, since pgrx takes every database for UTF-8.
        let row = [version.into(), policy.as_bytes().into(), throttles.as_bytes().into()];
        let insert = format!(
            "INSERT INTO {NAME} (version, published_at, published_by, policy, throttles) \
             VALUES ($1, clock_timestamp(), session_user, convert_from($2, 'UTF8'), convert_from($3, 'UTF8'))"
        );
        let delete = format!("DELETE FROM {NAME} WHERE version <= $1");
        let write = || {
            Spi::run_with_args(&insert, &row)?;
            Spi::run_with_args(&delete, &[(version - KEPT_VERSIONS).into()])
        };
        let has_users_trigger = format!(
            "SELECT count(*) > 0 FROM pg_trigger WHERE tgrelid = '{NAME}'::regclass AND tgname <> 'superusers_only'"
        );
        table::with_catalog_path(|| {
            Spi::run(include_str!("table.sql"))?;
            // A user's trigger may write other tables, whose rows subscribers must get.
            match Spi::get_one(&has_users_trigger)? {
                Some(true) => write(),
                _ => without_decoding(write),
            }
        })
        .map_err(failed)?;
        Ok(version)
    }

    /// Lets the next transaction publish.
    pub fn abandon(self) {
        WRITING.release();
    }
}

fn failed(cause: impl std::fmt::Display) -> Thrown {
    let text = format!("Traffic Control: cannot publish: {cause}");
    Report::new(PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, text).error()
}
