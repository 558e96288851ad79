//! Divides what Postgres counts for a backend, and what its workers report, among its statements.

use super::{Backend, Connection};
use crate::resources::Use;

/// How far each running total has been put down to some statement.
#[derive(Default)]
pub(super) struct Marks {
    read: Use,
    /// From `read` to here belongs to the meter's batch.
    pub batch_end: Use,
    pub workers: Use,
    pub handed_over: Use,
}

impl<B: Backend> Connection<B> {
    /// The WAL and reads since the last statement ended, or the last call.
    pub(super) fn read_counters(&mut self) -> Use {
        let (marks, total) = (&mut self.marks, self.server.backend.counters());
        self.usage.add_batch((marks.batch_end - marks.read).load_of(0));
        let new = total - marks.batch_end;
        (marks.read, marks.batch_end) = (total, total);
        // What workers have reported already comes again when they end.
        let repeated = new.min(self.server.me.handed_over.load() - marks.handed_over);
        marks.handed_over += repeated;
        new - repeated
    }

    pub(super) fn read_workers(&mut self) -> Use {
        let total = self.server.me.workers.load();
        total - std::mem::replace(&mut self.marks.workers, total)
    }
}
