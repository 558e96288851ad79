//! Finds the frequent statements that dead rows have made several times costlier.

use super::sampling::{CostSample, SampledTables};
use crate::base::time::{MICROSECOND, MILLISECOND, Nanos, SECOND};
use crate::measure::model::PatternKey;
use std::collections::HashMap;

const MOST_PATTERNS: usize = 512;
/// A statement is judged by windows of at least this many samples. It is frequent if a window fills in time.
const WINDOW_SAMPLES: u32 = 5;
const SHORTEST_WINDOW: Nanos = 500 * MILLISECOND;
const LONGEST_WINDOW: Nanos = 10 * SECOND;
const FORGET_AFTER: Nanos = 600 * SECOND;

/// A slowed statement takes this many times its usual time, and its usual number of buffers.
const TIME_FACTOR: f64 = 3.0;
const BUFFER_FACTOR: f64 = 2.0;
/// Its extra time is at least this part of one CPU.
const LEAST_EXTRA_LOAD: f64 = 0.01;
const LEAST_DEAD_ROWS: f64 = 1000.0;
/// Passing over a dead row takes far less than this. A greater slowdown has another cause.
const MOST_TIME_PER_DEAD_ROW: f64 = 2.0 * MICROSECOND as f64;

#[derive(Clone, Copy, Debug, Default)]
pub struct RowCounts {
    pub live: f64,
    pub dead: f64,
}

/// How long vacuum has been held back in a database.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum VacuumDelay {
    Barely,
    UnderTimeout,
    PastTimeout,
}

#[derive(Clone, Copy, bytemuck::Zeroable)]
pub(super) struct Slowdown {
    pub database: u32,
    pub query_id: i64,
    pub usual_time: Nanos,
    pub time: Nanos,
    pub dead_rows: i64,
    /// The statement's extra time, in CPUs.
    pub extra_load: f64,
}

/// For one call.
#[derive(Clone, Copy, Default)]
struct CallCost {
    time: f64,
    buffers: f64,
    plan: f64,
}

#[derive(Clone, Default)]
struct CostTrend {
    /// The sums of the window that is filling.
    sum: CallCost,
    samples: u32,
    calls: u32,
    window_began: Nanos,
    seen_at: Nanos,
    tables: SampledTables,
    /// From before vacuum was held back.
    usual: Option<(CallCost, RowCounts)>,
    slowdown: Option<Slowdown>,
}

#[derive(Clone, Default)]
pub(super) struct CostTrends(HashMap<PatternKey, CostTrend>);

impl CostTrends {
    pub fn add(&mut self, sample: &CostSample, now: Nanos) {
        if self.0.len() >= MOST_PATTERNS && !self.0.contains_key(&sample.key()) {
            return;
        }
        let trend = self.0.entry(sample.key()).or_default();
        if trend.samples == 0 {
            trend.window_began = now;
        }
        trend.sum.time += sample.time as f64;
        trend.sum.buffers += sample.buffers as f64;
        trend.sum.plan += sample.plan_cost;
        (trend.samples, trend.calls) = (trend.samples + 1, trend.calls + sample.weight);
        trend.seen_at = now;
        // A function may use other tables in each call.
        for table in sample.tables {
            if let Some(place) = trend.tables.iter_mut().find(|it| [table, 0].contains(it)) {
                *place = table;
            }
        }
    }

    /// Closes the windows that are full, and returns the worst slowdown in each database.
    pub fn judge(
        &mut self,
        held_back: impl Fn(u32) -> VacuumDelay,
        rows_in: impl Fn(u32, &[u32]) -> RowCounts,
        now: Nanos,
    ) -> Vec<Slowdown> {
        let is_crowded = self.0.len() >= MOST_PATTERNS;
        self.0.retain(|key, trend| {
            let lasted = now - trend.window_began;
            let is_full = trend.samples >= WINDOW_SAMPLES && lasted >= SHORTEST_WINDOW;
            if is_full {
                let tables = trend.tables.split(|&it| it == 0).next().unwrap_or_default();
                trend.close_window(
                    key,
                    rows_in(key.database, tables),
                    held_back(key.database),
                    lasted,
                );
            }
            if is_full || lasted > LONGEST_WINDOW {
                (trend.sum, trend.samples, trend.calls) = Default::default();
                trend.slowdown = trend.slowdown.filter(|_| is_full);
            }
            let kept_for = match (trend.usual.is_some(), is_crowded) {
                (true, false) => FORGET_AFTER,
                (false, true) => SECOND,
                _ => LONGEST_WINDOW,
            };
            now - trend.seen_at <= kept_for
        });
        let mut worst: Vec<_> = self.0.values().filter_map(|trend| trend.slowdown).collect();
        worst.sort_by(|a, b| {
            a.database.cmp(&b.database).then(b.extra_load.total_cmp(&a.extra_load))
        });
        worst.dedup_by_key(|it| it.database);
        worst
    }
}

impl CostTrend {
    fn close_window(
        &mut self,
        key: &PatternKey,
        rows: RowCounts,
        held_back: VacuumDelay,
        lasted: Nanos,
    ) {
        let mean = |sum: f64| sum / f64::from(self.samples);
        let cost = CallCost {
            time: mean(self.sum.time),
            buffers: mean(self.sum.buffers),
            plan: mean(self.sum.plan),
        };
        let (usual, usual_rows) = self.usual.get_or_insert((cost, rows));

        let (extra_time, dead_rows) = (cost.time - usual.time, rows.dead - usual_rows.dead);
        let extra_load = extra_time * f64::from(self.calls) / lasted as f64;
        let is_slow = held_back != VacuumDelay::Barely
            && cost.time >= TIME_FACTOR * usual.time
            && cost.buffers >= BUFFER_FACTOR * usual.buffers
            && extra_load >= LEAST_EXTRA_LOAD;
        // Tables that have grown, or another plan, would explain it as well.
        let has_same_plan = cost.plan <= 2.0 * usual.plan && usual.plan <= 2.0 * cost.plan;
        let is_explained = dead_rows >= LEAST_DEAD_ROWS
            && extra_time <= dead_rows * MOST_TIME_PER_DEAD_ROW
            && 2.0 * dead_rows >= rows.live - usual_rows.live
            && (has_same_plan || dead_rows >= rows.live);
        // A slowed queue builds up a backlog of live rows, so the cause is established only once.
        self.slowdown =
            (is_slow && (is_explained || self.slowdown.is_some())).then_some(Slowdown {
                database: key.database,
                query_id: key.query_id,
                usual_time: usual.time as Nanos,
                time: cost.time as Nanos,
                dead_rows: dead_rows.max(0.0) as i64,
                extra_load,
            });

        // The usual cost falls freely. It rises only while dead rows cannot be the reason, or else so
        // slowly that it follows only the growth of weeks on a server that always has a report running.
        let (most_rise, row_weight) = match held_back {
            VacuumDelay::Barely => (1.25, 1.0),
            VacuumDelay::UnderTimeout if !is_slow => (1.0005, 0.001),
            _ => (1.0, 0.0),
        };
        let follow =
            |usual: f64, now: f64| (0.7 * usual + 0.3 * now).min(usual.max(1.0) * most_rise);
        (usual.time, usual.buffers) =
            (follow(usual.time, cost.time), follow(usual.buffers, cost.buffers));
        usual.plan += (cost.plan - usual.plan) * row_weight;
        usual_rows.live += (rows.live - usual_rows.live) * row_weight;
        usual_rows.dead = rows.dead.min(usual_rows.dead + dead_rows * row_weight);
    }
}
