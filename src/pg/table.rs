//! Reads a small table without SQL, so that no setting, policy or privilege has a say.

use super::{encoding, global, owners};
use pgrx::pg_sys::{self, HeapTuple, Oid, TupleDesc};
use std::ffi::CStr;
use std::ptr::null_mut;

pub enum Absent {
    Missing,
    /// Another process has locked it.
    Busy,
    /// It is not a plain table, or someone other than a superuser could replace it.
    Untrusted,
}

pub struct TableRow {
    tuple: HeapTuple,
    columns: TupleDesc,
}

/// Gives `read` the rows that are committed now, and this transaction's own.
pub fn read<T>(
    schema: &CStr,
    name: &CStr,
    wait: bool,
    read: impl FnOnce(&[TableRow]) -> T,
) -> Result<T, Absent> {
    // SAFETY: catalog lookups, in a transaction.
    let (schema, oid) = unsafe {
        let schema = pg_sys::get_namespace_oid(schema.as_ptr(), true);
        (schema, pg_sys::get_relname_relid(name.as_ptr(), schema))
    };
    let (table, kind) = owners::relation(oid).ok_or(Absent::Missing)?;
    let schema = owners::schema(schema).ok_or(Absent::Missing)?;
    if kind != pg_sys::RELKIND_RELATION
        || ![table.owner, schema.owner].into_iter().all(owners::is_superuser)
    {
        return Err(Absent::Untrusted);
    }
    let mode = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    // SAFETY: the rows are copies, used only while the table is open and the snapshot keeps their
    // toasted values. After an error, the abort releases both.
    unsafe {
        if !wait && !pg_sys::ConditionalLockRelationOid(oid, mode) {
            return Err(Absent::Busy);
        }
        let table = pg_sys::try_relation_open(oid, mode);
        let columns = table.as_ref().ok_or(Absent::Missing)?.rd_att;
        let snapshot = pg_sys::RegisterSnapshot(pg_sys::GetLatestSnapshot());
        let scan = pg_sys::systable_beginscan(table, Oid::INVALID, false, snapshot, 0, null_mut());
        let next = || Some(pg_sys::systable_getnext(scan)).filter(|tuple| !tuple.is_null());
        let copy = |tuple| TableRow { tuple: pg_sys::heap_copytuple(tuple), columns };
        let rows: Vec<TableRow> = std::iter::from_fn(next).map(copy).collect();
        pg_sys::systable_endscan(scan);
        let result = read(&rows);
        pg_sys::UnregisterSnapshot(snapshot);
        pg_sys::relation_close(table, mode);
        Ok(result)
    }
}

/// Differs for each version of each row.
pub type Stamp = (Oid, pg_sys::TransactionId, (u32, u16));

impl TableRow {
    pub fn stamp(&self) -> Stamp {
        // SAFETY: a whole tuple from a table.
        unsafe {
            let (tuple, header) = (&*self.tuple, &*(*self.tuple).t_data);
            (
                tuple.t_tableOid,
                header.t_choice.t_heap.t_xmin,
                pgrx::itemptr::item_pointer_get_both(tuple.t_self),
            )
        }
    }

    /// `None` if it is null, or the table has no such column of this type.
    fn value(&self, column: &CStr, wanted: Oid) -> Option<pg_sys::Datum> {
        let mut is_null = false;
        // SAFETY: the tuple has these columns, and the number is checked.
        let value = unsafe {
            let number = pg_sys::SPI_fnumber(self.columns, column.as_ptr());
            (number > 0 && pg_sys::SPI_gettypeid(self.columns, number) == wanted)
                .then(|| pg_sys::SPI_getbinval(self.tuple, self.columns, number, &raw mut is_null))
        };
        value.filter(|_| !is_null)
    }

    pub fn text(&self, column: &CStr) -> Option<String> {
        let text = self.value(column, pg_sys::TEXTOID)?.cast_mut_ptr();
        // SAFETY: it is of type text.
        Some(unsafe { encoding::from_database(pg_sys::text_to_cstring(text)) })
    }

    pub fn bigint(&self, column: &CStr) -> Option<i64> {
        Some(self.value(column, pg_sys::INT8OID)?.value() as i64)
    }

    pub fn date(&self, column: &CStr) -> Option<traffic_control_core::base::time::UnixMicros> {
        let days = i64::from(pg_sys::POSTGRES_EPOCH_JDATE - pg_sys::UNIX_EPOCH_JDATE);
        (self.value(column, pg_sys::TIMESTAMPTZOID)?.value() as i64)
            .checked_add(days * 86_400_000_000)
    }
}

/// Runs `write`, whose SQL then means what it says, whatever the caller's `search_path`.
pub fn with_catalog_path<T>(write: impl FnOnce() -> T) -> T {
    let (name, path) = (c"search_path".as_ptr(), c"pg_catalog, pg_temp".as_ptr());
    let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
    // SAFETY: what a function's `SET` clause does. After an error, the abort undoes it.
    unsafe {
        let (level, save) = (pg_sys::NewGUCNestLevel(), pg_sys::GucAction::GUC_ACTION_SAVE);
        pg_sys::set_config_option(name, path, context, source, save, true, 0, false);
        let result = write();
        pg_sys::AtEOXact_GUC(true, level);
        result
    }
}

/// Whether this process is in the database of that name.
pub fn is_in_database(name: &CStr) -> bool {
    // SAFETY: a catalog lookup, in a transaction.
    global!(MyDatabaseId) == unsafe { pg_sys::get_database_oid(name.as_ptr(), true) }
}
