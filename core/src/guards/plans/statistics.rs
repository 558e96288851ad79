//! Tables that a slow, frequent query reads and that may have no statistics. A worker looks at each.

use crate::base::memory::{Locked, SharedMemory};
use crate::base::text::{Query, Text};
use bytemuck::Zeroable;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

const MOST_TABLES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Zeroable)]
#[repr(u8)]
enum TableStage {
    Vacant = 0,
    /// Remembered, so that a table that `ANALYZE` leaves without statistics is not analyzed again.
    Analyzed,
    Waiting,
    Taken,
    /// It lacked statistics, and the next tick will record that.
    Found,
}

#[derive(Clone, Copy, Zeroable)]
pub struct Unanalyzed {
    stage: TableStage,
    pub database: u32,
    pub table: u32,
    pub query_id: i64,
    pub query: Query,
    pub name: Text<128>,
    /// False if the guard only warns.
    pub is_analyzed: bool,
}

#[derive(Clone)]
pub struct StatisticsQueue {
    has_work: &'static AtomicBool,
    tables: Locked<(), Unanalyzed>,
}

impl StatisticsQueue {
    pub fn new(memory: &mut impl SharedMemory) -> Self {
        Self { has_work: memory.one(), tables: memory.locked(MOST_TABLES) }
    }

    pub fn offer(&self, database: u32, tables: &[u32], query_id: i64, query: &Query) {
        self.tables.with_rows(|(), places| {
            for &table in tables {
                let is_it = |it: &Unanalyzed| (it.database, it.table) == (database, table);
                if places.iter().any(|it| it.stage != TableStage::Vacant && is_it(it)) {
                    continue;
                }
                let free = places.iter_mut().filter(|it| it.stage <= TableStage::Analyzed);
                let Some(place) = free.min_by_key(|it| it.stage as u8) else { break };
                let (stage, query) = (TableStage::Waiting, *query);
                *place =
                    Unanalyzed { stage, database, table, query_id, query, ..Zeroable::zeroed() };
                self.has_work.store(true, Relaxed);
            }
        });
    }

    /// For the worker: the next table in its database.
    pub fn take(&self, database: u32) -> Option<u32> {
        self.tables.with_rows(|(), places| {
            let place = places
                .iter_mut()
                .find(|it| it.stage == TableStage::Waiting && it.database == database)?;
            place.stage = TableStage::Taken;
            Some(place.table)
        })
    }

    /// For the worker: the table that it took has rows and had no statistics.
    pub fn found(&self, table: u32, name: &str, is_analyzed: bool) {
        self.tables.with_rows(|(), places| {
            for place in
                places.iter_mut().filter(|it| it.stage == TableStage::Taken && it.table == table)
            {
                (place.stage, place.name, place.is_analyzed) =
                    (TableStage::Found, Text::new(name), is_analyzed);
            }
            self.has_work.store(true, Relaxed);
        });
    }

    /// The worker has ended. If it took nothing, it could not connect, and no other would.
    pub fn worker_ended(&self, database: u32) {
        self.tables.with_rows(|(), places| {
            let has_worked =
                places.iter().any(|it| it.database == database && it.stage >= TableStage::Taken);
            for place in places.iter_mut().filter(|it| it.database == database) {
                if place.stage == TableStage::Taken
                    || (place.stage == TableStage::Waiting && !has_worked)
                {
                    place.stage = TableStage::Vacant;
                }
            }
        });
    }

    /// For the tick, while no worker runs: what has been found, and a database that needs a worker.
    pub fn collect(&self) -> (Vec<Unanalyzed>, Option<u32>) {
        if !self.has_work.load(Relaxed) {
            return Default::default();
        }
        self.tables.with_rows(|(), places| {
            let found = places.iter_mut().filter(|it| it.stage == TableStage::Found).map(|it| {
                it.stage = if it.is_analyzed { TableStage::Analyzed } else { TableStage::Vacant };
                *it
            });
            let found = found.collect();
            let waiting =
                places.iter().find(|it| it.stage == TableStage::Waiting).map(|it| it.database);
            self.has_work.store(waiting.is_some(), Relaxed);
            (found, waiting)
        })
    }
}
