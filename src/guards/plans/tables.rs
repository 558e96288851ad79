//! What the catalogs say about a table's statistics. All of it needs a transaction.

use crate::pg::catalog;
use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};
use traffic_control_core::base::time::iso_8601;

const MOST_NAMED: usize = 6;
/// From 1970 to 2000, where Postgres's timestamps start.
const POSTGRES_EPOCH: i64 = 946_684_800_000_000;

pub fn name_of(table: u32) -> Option<String> {
    catalog::relation_name(table.into()).map(|(schema, name)| format!("{schema}.{name}"))
}

/// A sentence that says when each table was last analyzed.
pub fn when_analyzed(tables: &[u32]) -> String {
    let mut tables: Vec<_> = tables.iter().map(|&table| (last_analyzed(table), table)).collect();
    // The latest is the likeliest cause.
    tables.sort_unstable_by(|first, second| second.cmp(first));
    tables.dedup();
    let named = tables.into_iter().take(MOST_NAMED).filter_map(|(at, table)| {
        let to_the_second =
            at.and_then(|at| iso_8601((at + POSTGRES_EPOCH) / 1_000_000 * 1_000_000));
        let when =
            to_the_second.map_or_else(|| "not on record".to_owned(), |it| format!("at {it}"));
        Some(format!("{} {when}", name_of(table)?))
    });
    format!("Last analyzed: {}.", named.collect::<Vec<_>>().join(", "))
}

fn last_analyzed(table: u32) -> Option<i64> {
    let functions =
        [pg_sys::pg_stat_get_last_analyze_time, pg_sys::pg_stat_get_last_autoanalyze_time];
    // SAFETY: each takes an oid, and gives a timestamp or null.
    let call = |function| unsafe {
        pgrx::direct_function_call_as_datum(function, &[Some(Oid::from(table).into())])
    };
    functions.into_iter().filter_map(call).map(|it| it.value() as i64).max()
}

/// Whether it is a user's table that another process could analyze, and no column has statistics. The
/// caller has a lock on it.
pub fn lacks_statistics(table: u32) -> bool {
    // SAFETY: catalog lookups. The table is closed again, or else by the abort.
    unsafe {
        let Some(relation) = pg_sys::RelationIdGetRelation(table.into()).as_mut() else {
            return false;
        };
        let class = *relation.rd_rel;
        pg_sys::RelationClose(relation);
        let has_statistics = |column: i16| {
            let cache = SysCacheIdentifier::STATRELATTINH as i32;
            pg_sys::SearchSysCacheExists(
                cache,
                Oid::from(table).into(),
                column.into(),
                false.into(),
                Datum::null(),
            )
        };
        table >= pg_sys::FirstNormalObjectId
            && matches!(class.relkind as u8, pg_sys::RELKIND_RELATION | pg_sys::RELKIND_MATVIEW)
            && class.relpersistence as u8 != pg_sys::RELPERSISTENCE_TEMP
            && !(1..=class.relnatts).any(has_statistics)
    }
}
