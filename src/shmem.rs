//! Lays out the shared state in Postgres's shared memory. Its locking protocol is stated in
//! `traffic_control_core::shared`.

use crate::pg::locks::Locked;
use crate::pg::shared_memory::{self, Fresh, Request};
use crate::pg::{Local, checkpoint, clock, process};
use crate::settings;
use bytemuck::Zeroable;
use std::cell::Cell;
use std::ffi::CStr;
use std::hash::BuildHasher;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64};
use traffic_control_core::config::MAX_CUSTOM_METRICS;
use traffic_control_core::gate::Gate;
use traffic_control_core::health::commits::CommitTimer;
use traffic_control_core::health::lanes::{Lanes, Running};
use traffic_control_core::logins::Login;
use traffic_control_core::model::PatternTable;
use traffic_control_core::policy::Policy;
use traffic_control_core::shared::bucket_table::BucketTable;
use traffic_control_core::shared::events::Events;
use traffic_control_core::shared::process::Process;
use traffic_control_core::shared::queue::{PLACES_PER_PROCESS, Waiter};
use traffic_control_core::shared::text::AtomicText;
use traffic_control_core::shared::usage::Usage;
use traffic_control_core::shared::{Fixed, Host, ProcessId, Shared};
use traffic_control_core::time::Nanos;
use traffic_control_core::turns::{Scheduler, Seat};

const NAME: &CStr = c"traffic_control";
const LOCKS: i32 = 6;
const CACHE_LINE: usize = 128;

/// Written seldom, and read by every statement.
#[derive(Zeroable)]
pub struct Header {
    pub policy_version: AtomicU64,
    /// The `errno` for which the postmaster's last policy did not get to the others, or zero.
    pub handover_failure: AtomicI32,
    /// One more than the sampler's process id, or zero.
    pub sampler: AtomicU32,
    /// Some budget uses `commit_delay`.
    pub times_commits: AtomicBool,
}

/// What the background workers share, apart from their samples.
#[derive(Zeroable)]
pub struct Workers {
    /// A budget has left a message out of the log.
    pub has_news_for_log: AtomicBool,
    /// Counts the starts of the sampler, so that the workers of an earlier one know to leave.
    pub generation: AtomicU32,
    /// The oid of `metrics_database`, once a worker has connected.
    pub database: AtomicU32,
    pub lanes: Lanes,
    pub running: [Running; MAX_CUSTOM_METRICS + 1],
    pub publishing: Publishing,
}

#[derive(Zeroable)]
pub struct Publishing {
    /// The table may have a version that the follower has not read.
    pub has_news: AtomicBool,
    /// The follower has left, and is not needed until there is news.
    pub has_nothing_to_follow: AtomicBool,
    /// Why the newest version is not in force, or not safely.
    pub trouble: AtomicText<1024>,
}

pub struct Segment {
    pub header: &'static Header,
    pub shared: Shared<'static>,
    pub commit_timers: &'static [CommitTimer],
    pub workers: &'static Workers,
    pub logins: Locked<[Login]>,
    pub events: Locked<Events>,
    pub usage: Locked<Usage>,
    pub created_at: Nanos,
    inserts: Locked<()>,
    waiters: Locked<[Waiter]>,
    /// Both are behind one lock.
    turns: (Locked<Scheduler>, *mut [Seat]),
}

#[unsafe(link_section = ".data.every_statement")]
static SEGMENT: Local<Cell<Option<&'static Segment>>> = Local(Cell::new(None));

/// `None` without the preload.
#[inline]
pub fn segment() -> Option<&'static Segment> {
    SEGMENT.get()
}

/// For the postmaster, which is about to lose it.
pub fn forget() {
    SEGMENT.set(None);
}

impl Segment {
    #[inline]
    pub fn gate<'a>(&'a self, policy: &'a Policy, process: ProcessId) -> Gate<'a, Self> {
        Gate { shared: &self.shared, policy, host: self, process }
    }

    pub fn my_process(&self) -> &'static Process {
        &self.shared.processes[process::me() as usize]
    }

    /// Asks for the counts of messages left out of the log.
    pub fn wake_sampler(&self) {
        self.workers.has_news_for_log.store(true, Relaxed);
        self.wake_watch();
    }

    pub fn wake_watch(&self) {
        if let Some(sampler) = self.header.sampler.load(Relaxed).checked_sub(1) {
            process::wake(sampler);
        }
    }
}

impl Host for Segment {
    fn inserting<R>(&self, insert: impl FnOnce() -> R) -> R {
        self.inserts.with(|()| insert())
    }

    fn with_waiters<R>(&self, change: impl FnOnce(&mut [Waiter]) -> R) -> R {
        self.waiters.with(change)
    }

    fn with_scheduler<R>(&self, change: impl FnOnce(&mut Scheduler, &mut [Seat]) -> R) -> R {
        // SAFETY: we hold the lock that guards the seats.
        self.turns.0.with(|scheduler| change(scheduler, unsafe { &mut *self.turns.1 }))
    }

    fn prod(&self, process: ProcessId) {
        checkpoint::prod(process);
    }

    fn wake(&self, process: ProcessId) {
        process::wake(process);
    }

    fn waits_for_a_lock(&self, process: ProcessId) -> bool {
        process::waits_for_a_lock(process)
    }

    fn blocks_by_a_session_lock(&self, process: ProcessId) -> bool {
        crate::pg::locks::blocks_by_an_advisory_lock(process)
    }

    fn is_standby(&self) -> bool {
        process::on_standby()
    }
}

/// Where each part lies, so that one piece of code both measures and divides the memory.
struct Layout {
    header: *mut [Header],
    fixed: *mut [Fixed],
    bucket_identities: *mut [AtomicU64],
    buckets: *mut [traffic_control_core::shared::bucket::Bucket],
    labels: *mut [traffic_control_core::shared::bucket_table::Label],
    pattern_identities: *mut [AtomicU64],
    patterns: *mut [traffic_control_core::model::Pattern],
    processes: *mut [Process],
    commit_timers: *mut [CommitTimer],
    workers: *mut [Workers],
    waiters: *mut [Waiter],
    logins: *mut [Login],
    scheduler: *mut [Scheduler],
    seats: *mut [Seat],
    events: *mut [Events],
    usage: *mut [Usage],
    size: usize,
}

impl Layout {
    fn at(start: *mut u8) -> Self {
        fn next<T: Zeroable>(end: &mut *mut u8, count: usize) -> *mut [T] {
            let part = std::ptr::slice_from_raw_parts_mut(end.cast(), count);
            *end = end.wrapping_add((size_of::<T>() * count).next_multiple_of(CACHE_LINE));
            part
        }
        let (buckets, patterns) = settings::table_sizes();
        let end = &mut start.clone();
        Self {
            header: next(end, 1),
            fixed: next(end, 1),
            bucket_identities: next(end, buckets),
            buckets: next(end, buckets),
            labels: next(end, buckets),
            pattern_identities: next(end, patterns),
            patterns: next(end, patterns),
            processes: next(end, process::count()),
            commit_timers: next(end, process::count()),
            workers: next(end, 1),
            waiters: next(end, process::count() * PLACES_PER_PROCESS),
            logins: next(end, process::count()),
            scheduler: next(end, 1),
            seats: next(end, process::count()),
            events: next(end, 1),
            usage: next(end, 1),
            size: end.addr() - start.addr(),
        }
    }

    fn divide(memory: Fresh) -> Segment {
        let parts = Self::at(memory.start);
        let seed = std::hash::RandomState::new().hash_one(NAME);
        // SAFETY: the memory is fresh, and as large as the layout. Every part is valid when zeroed, and those that are borrowed
        // here consist of atomics. The tranche has `LOCKS` locks.
        unsafe {
            let fixed = &(*parts.fixed)[0];
            let lock = |number: usize| &raw mut (*memory.locks.add(number)).lock;
            let buckets = BucketTable::new(
                &*parts.bucket_identities,
                &*parts.buckets,
                &*parts.labels,
                &fixed.totals,
                seed,
            );
            let patterns = PatternTable::new(
                &*parts.pattern_identities,
                &*parts.patterns,
                &fixed.totals,
                seed,
            );
            Segment {
                header: &(*parts.header)[0],
                shared: Shared { buckets, patterns, processes: &*parts.processes, fixed },
                commit_timers: &*parts.commit_timers,
                workers: &(*parts.workers)[0],
                created_at: clock::now(),
                inserts: Locked::new(lock(0), std::ptr::dangling_mut()),
                waiters: Locked::new(lock(1), parts.waiters),
                logins: Locked::new(lock(4), parts.logins),
                turns: (Locked::new(lock(5), parts.scheduler.cast()), parts.seats),
                events: Locked::new(lock(2), parts.events.cast()),
                usage: Locked::new(lock(3), parts.usage.cast()),
            }
        }
    }
}

/// `created` runs in the postmaster, at the start and again after a crash.
pub fn install(after_preloads: fn(), created: fn()) {
    shared_memory::request(Request {
        name: NAME,
        locks: LOCKS,
        size: Box::new(|| Layout::at(std::ptr::null_mut()).size),
        after_preloads,
        created: Box::new(move |memory| {
            SEGMENT.set(Some(Box::leak(Box::new(Layout::divide(memory)))));
            created();
        }),
    });
}
