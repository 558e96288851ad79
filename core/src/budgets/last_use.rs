//! The WAL and reads of each query's last run under a rate.
//!
//! A short statement ends before any checkpoint, so it pauses at its start, for what it is expected to
//! use. Queries that share a place overwrite each other, and are then unknown for one run.

use crate::measure::resources::{Resource, Use};
use bytemuck::Zeroable;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use xxhash_rust::xxh3::xxh3_64_with_seed;

const PLACES: usize = 4096;
/// A place has a part of the query's hash, then its WAL, then its reads.
const AMOUNT_BITS: u32 = 24;
const MOST: u64 = (1 << AMOUNT_BITS) - 1;

#[derive(Zeroable)]
pub struct LastUse([AtomicU64; PLACES]);

/// One query of one workload.
#[derive(Clone, Copy)]
pub struct RatedQuery {
    pub workload: u64,
    pub query_id: i64,
    pub command: &'static str,
}

impl LastUse {
    fn place_and_mark(&self, query: RatedQuery) -> (&AtomicU64, u64) {
        let hash =
            xxh3_64_with_seed(query.command.as_bytes(), query.workload ^ query.query_id as u64);
        (&self.0[hash as usize % PLACES], (hash >> (2 * AMOUNT_BITS)).max(1))
    }

    pub fn record(&self, query: RatedQuery, used: Use) {
        let (place, mark) = self.place_and_mark(query);
        let amount = |resource| used[resource].clamp(0, MOST as i64) as u64;
        let amounts = amount(Resource::Wal) << AMOUNT_BITS | amount(Resource::Read);
        place.store(mark << (2 * AMOUNT_BITS) | amounts, Relaxed);
    }

    /// An unknown query is expected to use nothing, unless its command always writes.
    pub fn expect(&self, query: RatedQuery) -> Use {
        let (place, mark) = self.place_and_mark(query);
        let packed = place.load(Relaxed);
        if packed >> (2 * AMOUNT_BITS) != mark {
            let writes = matches!(query.command, "INSERT" | "UPDATE" | "DELETE" | "MERGE");
            return Use::default().with(Resource::Wal, if writes { i64::MAX } else { 0 });
        }
        let (wal, read) = (packed >> AMOUNT_BITS & MOST, packed & MOST);
        Use::default().with(Resource::Wal, wal as i64).with(Resource::Read, read as i64)
    }
}
