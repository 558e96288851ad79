//! The connections of each user, database and application.

use super::{counter, join};
use crate::server::Row;
use crate::text::one_line;
use crate::top::table::{Column, Entry, Table, span};
use crate::top::watch::Watch;
use crate::top::{pools, style};

pub fn table(watch: &Watch) -> Table {
    let columns = vec![
        Column::stretched("POOLS"),
        Column::right("SIZE", 5),
        Column::right("IDLE", 5),
        Column::right("IDLE IN TXN", 11),
        Column::right("SLOW", 5),
        Column::right("SHED", 6).expendable(1),
    ];
    let entries = pools::all(&watch.snapshot).iter().map(entry).collect();
    Table { columns, entries, if_empty: "No other client is connected." }
}

fn entry(pool: &Row) -> Entry {
    let name = pools::name(pool);
    let cells = vec![
        span(&name, if pools::is_full(pool) { style::BAD } else { Default::default() }),
        counter(pool, "connections", Default::default()),
        counter(pool, "idle", style::GOOD),
        counter(pool, "idle_in_transaction", style::HELD),
        counter(pool, "slow", style::HELD),
        counter(pool, "shed", style::BAD),
    ];
    let detail = join([name.clone(), one_line(&pool.text("query"))]);
    Entry { id: name, cells, detail, rule: pools::culprit(pool), budget: None }
}
