//! What the connections and the watch tell each other about pools. None of it needs a lock.

use super::controller::{DURATION_CLASSES, Durations, LEAST_SLOW, class_of};
use crate::base::hash::stable_hash;
use crate::base::memory::SharedMemory;
use crate::base::text::AtomicText;
use crate::base::time::Nanos;
use crate::decisions::events::tags_as_json;
use crate::policy::rules::Facts;
use crate::policy::tags::Tags;
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64};

/// A further pool is counted in `left_out`, and never sheds.
pub const MOST_POOLS: usize = 2048;
const SUSPECTS: usize = 1024;
/// A query is shed at once after this many slow runs in a row.
const ALWAYS_SLOW: i64 = 50;
/// After a quick run it takes this many more, since the query's speed then depends on its values.
const AFTER_A_QUICK_RUN: i64 = 500;

/// One connection. Its statements write only the first cache line.
#[derive(Zeroable)]
#[repr(C, align(64))]
pub struct Member {
    /// How many statements of each length have finished. The counts wrap around.
    finished: [AtomicU32; DURATION_CLASSES],
    pub finished_at: AtomicI64,
    /// A hash of the user and database. Zero for a free slot.
    pub login: AtomicU64,
    /// A hash of those and the application name.
    pub named: AtomicU64,
    /// How often one name has replaced another.
    renames: AtomicU32,
    logged_in_nameless: AtomicBool,
    /// One more than its pool's row, as the watch last found it, or zero.
    pub pool: AtomicU32,
    /// The `since` of the statement that the watch has chosen to shed, and of one that may not be shed.
    pub chosen: AtomicI64,
    pub spared: AtomicI64,
    pub username: AtomicText<128>,
    pub database: AtomicText<128>,
    pub application_name: AtomicText<128>,
}

impl Member {
    /// Counts a transaction's statements by the longest. Those that come with a slow one are part of the
    /// trouble, and not the ordinary traffic that it crowds out, so then only that one counts.
    #[inline(always)]
    pub fn count(&self, statements: u32, longest: Nanos) {
        let (count, added) =
            (&self.finished[class_of(longest)], if longest < LEAST_SLOW { statements } else { 1 });
        count.store(count.load(Relaxed).wrapping_add(added), Relaxed);
    }

    pub fn finished(&self) -> Durations {
        self.finished.each_ref().map(|count| count.load(Relaxed))
    }

    pub fn describe(&self, Facts { username, database, application_name, .. }: &Facts) {
        let login = stable_hash(&(username, database)).max(1);
        let named = stable_hash(&(login, application_name));
        if self.login.load(Relaxed) == 0 {
            self.renames.store(0, Relaxed);
            self.logged_in_nameless.store(application_name.is_empty(), Relaxed);
        } else if self.named.load(Relaxed) == named {
            return;
        } else if !self.application_name.holds("") {
            self.renames.store(self.renames.load(Relaxed).saturating_add(1), Relaxed);
        }
        self.username.store(username);
        self.database.store(database);
        self.application_name.store(application_name);
        self.named.store(named, Relaxed);
        self.login.store(login, Relaxed);
    }

    pub fn keeps_changing_name(&self) -> bool {
        self.renames.load(Relaxed) >= 2
    }

    /// A pooler logs in without a name, and then passes on that of each client.
    pub fn may_be_a_poolers(&self) -> bool {
        self.logged_in_nameless.load(Relaxed) || self.renames.load(Relaxed) > 0
    }

    pub fn leave(&self) {
        self.login.store(0, Relaxed);
        self.pool.store(0, Relaxed);
    }
}

/// One pool, as the watch last saw it.
#[derive(Zeroable)]
#[repr(align(64))]
pub struct PoolRow {
    /// Zero for a free row.
    pub key: AtomicU64,
    pub(super) slow_after: AtomicI64,
    /// When the guard began to shed, or in `warn` mode would have. Zero while it does not.
    pub(super) shedding_since: AtomicI64,
    pub shed: AtomicU64,
    /// How many more statements may be shed for the quick ones that have been saved.
    pub(super) credit: AtomicI64,
    /// How many statements may start although their query is always slow.
    pub(super) may_start: AtomicI64,
    /// For the error's text.
    pub(super) situation: AtomicText<400>,
}

impl PoolRow {
    pub fn slow_after(&self) -> Nanos {
        self.slow_after.load(Relaxed)
    }

    pub fn is_shedding(&self) -> bool {
        self.shedding_since.load(Relaxed) != 0
    }

    pub(super) fn take_credit(&self) -> bool {
        take_one(&self.credit)
    }

    pub(super) fn take_place(&self) -> bool {
        take_one(&self.may_start)
    }
}

fn take_one(count: &AtomicI64) -> bool {
    count.fetch_update(Relaxed, Relaxed, |it| (it > 0).then(|| it - 1)).is_ok()
}

/// A query that has been slow while its pool sheds. Queries that share a place replace each other.
#[derive(Zeroable)]
struct SuspectQuery {
    identity: AtomicU64,
    slow_in_a_row: AtomicI64,
    /// A hash of the tags that most of those runs had, and by how many runs they lead.
    tags: AtomicU64,
    lead: AtomicI64,
}

#[derive(Clone)]
pub struct PoolTables {
    pub members: &'static [Member],
    pub pools: &'static [PoolRow],
    /// How many pools have no row.
    pub left_out: &'static AtomicU64,
    suspects: &'static [SuspectQuery],
}

impl PoolTables {
    pub(super) fn new(memory: &mut impl SharedMemory) -> Self {
        let (members, pools) = (memory.for_each_process(), memory.slice(MOST_POOLS));
        Self { members, pools, left_out: memory.one(), suspects: memory.slice(SUSPECTS) }
    }

    pub fn pool_of(&self, member: &Member) -> Option<&'static PoolRow> {
        self.pools.get(member.pool.load(Relaxed).checked_sub(1)? as usize)
    }

    pub(super) fn shedding_pool_of(&self, member: &Member) -> Option<&'static PoolRow> {
        self.pool_of(member).filter(|pool| pool.is_shedding())
    }

    /// What was learned in an earlier episode does not count.
    fn suspect(&self, pool: &PoolRow, query_id: i64) -> (&SuspectQuery, u64) {
        let identity =
            stable_hash(&(pool.key.load(Relaxed), pool.shedding_since.load(Relaxed), query_id));
        (&self.suspects[identity as usize % SUSPECTS], identity)
    }

    pub(super) fn note_slow(&self, pool: &PoolRow, query_id: i64, tags: &str) {
        let (suspect, identity) = self.suspect(pool, query_id);
        if suspect.identity.swap(identity, Relaxed) != identity {
            suspect.slow_in_a_row.store(0, Relaxed);
            suspect.lead.store(0, Relaxed);
        }
        suspect.slow_in_a_row.fetch_add(1, Relaxed);
        if suspect.lead.load(Relaxed) == 0 {
            suspect.tags.store(stable_hash(&tags), Relaxed);
        }
        suspect.lead.fetch_add(
            if suspect.tags.load(Relaxed) == stable_hash(&tags) { 1 } else { -1 },
            Relaxed,
        );
    }

    pub(super) fn note_quick(&self, pool: &PoolRow, query_id: i64) {
        let (suspect, identity) = self.suspect(pool, query_id);
        if suspect.identity.load(Relaxed) == identity {
            suspect.slow_in_a_row.store(ALWAYS_SLOW - AFTER_A_QUICK_RUN, Relaxed);
        }
    }

    /// If one tenant has sent most of the slow runs, this holds for that tenant alone.
    pub(super) fn is_always_slow(&self, pool: &PoolRow, query_id: i64, tags: &Tags) -> bool {
        let (suspect, identity) = self.suspect(pool, query_id);
        let is_from_one_tenant = suspect.lead.load(Relaxed) >= ALWAYS_SLOW / 2;
        suspect.identity.load(Relaxed) == identity
            && suspect.slow_in_a_row.load(Relaxed) >= ALWAYS_SLOW
            && (!is_from_one_tenant
                || suspect.tags.load(Relaxed) == stable_hash(&tags_as_json(tags).as_str()))
    }
}
