//! Whether the locks from earlier in a transaction make it unsafe for its DDL to step aside.
//!
//! A query that is let through gets the table that the DDL wants. If that query then waits for an
//! earlier lock, the two deadlock. So DDL stays in the queue if queries can wait for any such lock.

use crate::measure::lock_waits::{Modes, is_table_of_a_migration_tool};

const ROW_SHARE: Modes = 1 << 2;
/// From `SHARE` to `ACCESS EXCLUSIVE`.
const BLOCKS_WRITERS: Modes = 0b1_1110_0000;

/// A table that other sessions can see, and that the transaction has locked.
pub struct LockedTable {
    pub name: String,
    pub modes: Modes,
    /// It has updated or deleted rows. Queries do not wait for rows that it has only inserted.
    pub has_changed_rows: bool,
}

impl LockedTable {
    pub fn can_block_queries(&self) -> bool {
        !is_table_of_a_migration_tool(&self.name)
            && (self.has_changed_rows || self.modes & (ROW_SHARE | BLOCKS_WRITERS) != 0)
    }
}
