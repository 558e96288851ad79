//! Measures one statement in every 8 to 64 of a connection, at random.

use super::SnapshotHost;
use crate::base::memory::Locked;
use crate::base::time::{MILLISECOND, Nanos};
use crate::guards::Finished;
use crate::measure::model::PatternKey;
use bytemuck::Zeroable;

/// Room for the samples between two looks by the watch. Further ones are dropped.
pub(super) const MOST_SAMPLES: usize = 1024;
/// A connection aims at one sample in this time.
const BETWEEN_SAMPLES: Nanos = 100 * MILLISECOND;

/// The oids of a statement's first tables, and then zeros.
pub type SampledTables = [u32; 8];

#[derive(Clone, Copy, Zeroable)]
pub(super) struct CostSample {
    user: u32,
    database: u32,
    query_id: i64,
    by_text: bool,
    /// How many statements it stands for.
    pub weight: u32,
    pub buffers: i64,
    pub time: Nanos,
    pub plan_cost: f64,
    pub tables: SampledTables,
}

impl CostSample {
    pub fn key(&self) -> PatternKey {
        let Self { user, database, query_id, by_text, .. } = *self;
        PatternKey { user, database, query_id, by_text }
    }
}

#[derive(Clone, Default)]
pub(super) struct CostSampler {
    /// The statements to pass over before the next step.
    skip: u32,
    /// The statements from the last sample to the next.
    gap: u32,
    /// While a statement is being measured, the count of buffers before it.
    buffers_before: Option<i64>,
    sampled_at: Nanos,
}

impl CostSampler {
    #[inline(always)]
    pub fn is_due(&mut self) -> bool {
        let is_due;
        (self.skip, is_due) = self.skip.overflowing_sub(1);
        is_due
    }

    /// Begins to measure the next statement, or hands in the one that has been measured.
    #[cold]
    #[inline(never)]
    pub fn step(
        &mut self,
        finished: &Finished,
        host: &impl SnapshotHost,
        samples: &Locked<usize, CostSample>,
    ) {
        let Some(before) = self.buffers_before.take() else {
            (self.skip, self.buffers_before) = (0, Some(host.buffers()));
            return host.note_tables();
        };
        let PatternKey { user, database, query_id, by_text } = finished.subject.key;
        let sample = CostSample {
            user,
            database,
            query_id,
            by_text,
            weight: self.gap,
            buffers: host.buffers() - before,
            // Waits, for a CPU too, are not the statement's own cost.
            time: finished.cpu.map_or(finished.wall, |cpu| cpu.min(finished.wall)),
            plan_cost: finished.subject.plan_cost,
            tables: host.take_tables(),
        };
        // A connection's first statements fill its caches, so the first sample is left out.
        if !finished.has_failed && sample.tables[0] != 0 && sample.weight > 0 {
            samples.try_with(false, |count, rows| {
                if let Some(row) = rows.get_mut(*count) {
                    (*row, *count) = (sample, *count + 1);
                }
            });
        }
        let took = (finished.now - std::mem::replace(&mut self.sampled_at, finished.now)).max(1);
        let mean = (Nanos::from(self.gap) * BETWEEN_SAMPLES / took).clamp(8, 64) as u32;
        self.skip = fastrand::Rng::with_seed(finished.now as u64).u32(..2 * mean - 3);
        self.gap = self.skip + 2;
    }
}
