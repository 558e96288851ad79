//! Lays out the shared state in Postgres's shared memory. Its locking protocol is stated in
//! `traffic_control_core::shared`.

use crate::pg::locks::Locked;
use crate::pg::report::boundary;
use crate::pg::{Local, clock, process};
use crate::{health, hooks, policy, settings};
use bytemuck::Zeroable;
use pgrx::pg_sys;
use std::cell::Cell;
use std::ffi::CStr;
use std::hash::BuildHasher;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64};
use traffic_control_core::gate::Gate;
use traffic_control_core::health::commits::CommitTimer;
use traffic_control_core::model::PatternTable;
use traffic_control_core::policy::Policy;
use traffic_control_core::shared::bucket_table::BucketTable;
use traffic_control_core::shared::events::Events;
use traffic_control_core::shared::queue::{PLACES_PER_PROCESS, Waiter};
use traffic_control_core::shared::usage::Usage;
use traffic_control_core::shared::{Fixed, Host, ProcessId, Shared};
use traffic_control_core::time::Nanos;

const NAME: &CStr = c"traffic_control";
const LOCKS: i32 = 4;
const CACHE_LINE: usize = 128;

/// Written seldom, and read by every statement.
#[derive(Zeroable)]
pub struct Header {
    pub policy_version: AtomicU64,
    /// One more than the sampler's process id, or zero.
    pub sampler: AtomicU32,
    /// Some budget uses `commit_delay`.
    pub times_commits: AtomicBool,
}

#[derive(Zeroable)]
#[repr(align(64))]
pub struct PerProcess {
    /// This extension is making it wait.
    pub held_back: AtomicBool,
    /// Its statement was let in over a limit.
    pub is_over_limit: AtomicBool,
    /// What its finished parallel workers used, until it takes that for its statement.
    pub worker_cpu: AtomicI64,
    /// The last reading of its CPU clock, up to which its use is settled. Zero while ungoverned.
    pub cpu_settled: AtomicI64,
}

pub struct Segment {
    pub header: &'static Header,
    pub shared: Shared<'static>,
    pub processes: &'static [PerProcess],
    pub commit_timers: &'static [CommitTimer],
    pub workers: &'static health::Workers,
    pub events: Locked<Events>,
    pub usage: Locked<Usage>,
    pub created_at: Nanos,
    inserts: Locked<()>,
    waiters: Locked<[Waiter]>,
}

static SEGMENT: Local<Cell<Option<&'static Segment>>> = Local(Cell::new(None));

/// `None` without the preload.
#[inline]
pub fn segment() -> Option<&'static Segment> {
    SEGMENT.get()
}

impl Segment {
    #[inline]
    pub fn gate<'a>(&'a self, policy: &'a Policy, process: ProcessId) -> Gate<'a, Self> {
        Gate { shared: &self.shared, policy, host: self, process }
    }

    pub fn my_process(&self) -> &'static PerProcess {
        &self.processes[process::me() as usize]
    }

    /// Asks for the counts of messages left out of the log.
    pub fn wake_sampler(&self) {
        self.workers.has_news_for_log.store(true, Relaxed);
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

    fn wake(&self, process: ProcessId) {
        process::wake(process);
    }

    fn waits_for_a_lock(&self, process: ProcessId) -> bool {
        process::waits_for_a_lock(process)
    }

    fn note_overdraft(&self, process: ProcessId, is_over_limit: bool) {
        self.processes[process as usize].is_over_limit.store(is_over_limit, Relaxed);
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
    processes: *mut [PerProcess],
    commit_timers: *mut [CommitTimer],
    workers: *mut [health::Workers],
    waiters: *mut [Waiter],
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
            events: next(end, 1),
            usage: next(end, 1),
            size: end.addr() - start.addr(),
        }
    }

    /// # Safety
    /// The memory is shared, zeroed, aligned to a cache line and used for nothing else.
    unsafe fn into_segment(self) -> Segment {
        let seed = std::hash::RandomState::new().hash_one(NAME);
        // SAFETY: the caller's promise. Every part is valid when zeroed, and those that are borrowed
        // here consist of atomics. The tranche has `LOCKS` locks.
        unsafe {
            let fixed = &(*self.fixed)[0];
            let locks = pg_sys::GetNamedLWLockTranche(NAME.as_ptr());
            let lock = |number: usize| &raw mut (*locks.add(number)).lock;
            let buckets = BucketTable::new(
                &*self.bucket_identities,
                &*self.buckets,
                &*self.labels,
                &fixed.totals,
                seed,
            );
            let patterns =
                PatternTable::new(&*self.pattern_identities, &*self.patterns, &fixed.totals, seed);
            Segment {
                header: &(*self.header)[0],
                shared: Shared { buckets, patterns, fixed },
                processes: &*self.processes,
                commit_timers: &*self.commit_timers,
                workers: &(*self.workers)[0],
                created_at: clock::now(),
                inserts: Locked::new(lock(0), std::ptr::dangling_mut()),
                waiters: Locked::new(lock(1), self.waiters),
                events: Locked::new(lock(2), self.events.cast()),
                usage: Locked::new(lock(3), self.usage.cast()),
            }
        }
    }
}

static mut NEXT_REQUEST: pg_sys::shmem_request_hook_type = None;
static mut NEXT_STARTUP: pg_sys::shmem_startup_hook_type = None;

pub fn install() {
    // SAFETY: hooks are set once, while the library loads.
    unsafe {
        NEXT_REQUEST = (&raw mut pg_sys::shmem_request_hook).replace(Some(request));
        NEXT_STARTUP = (&raw mut pg_sys::shmem_startup_hook).replace(Some(startup));
    }
}

unsafe extern "C-unwind" fn request() {
    // SAFETY: the next hook is called as Postgres would call it.
    unsafe { NEXT_REQUEST.map(|next| next()) };
    boundary(|| {
        // SAFETY: this hook is where these are called.
        unsafe {
            pg_sys::RequestAddinShmemSpace(Layout::at(std::ptr::null_mut()).size);
            pg_sys::RequestNamedLWLockTranche(NAME.as_ptr(), LOCKS);
        }
        hooks::after_all_preloads();
        Ok(())
    });
}

/// Runs in the postmaster, at the start and again after a crash. Its children inherit the result.
unsafe extern "C-unwind" fn startup() {
    // SAFETY: the next hook is called as Postgres would call it.
    unsafe { NEXT_STARTUP.map(|next| next()) };
    boundary(|| {
        let size = Layout::at(std::ptr::null_mut()).size;
        // SAFETY: this much was requested; Postgres aligns it to a cache line, and no other process runs.
        let segment = unsafe {
            let start: *mut u8 = pg_sys::ShmemInitStruct(NAME.as_ptr(), size, &mut false).cast();
            start.write_bytes(0, size);
            Layout::at(start).into_segment()
        };
        SEGMENT.set(Some(Box::leak(Box::new(segment))));
        policy::announce();
        Ok(())
    });
}
