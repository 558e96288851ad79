//! Takes and gives back locks on tables, and looks at who waits behind them.

use super::lock_waits::members;
use super::locks::any_lock_of;
use super::report::{Fallible, catch};
use super::timer::{Timer, keeping_errno};
use super::{Local, checkpoint, clock, encoding, global, process, raw};
use pgrx::pg_sys::{self, LOCK, LOCKTAG, LockAcquireResult, Oid, PGPROC, PROCLOCK};
use std::cell::LazyCell;
use std::ffi::c_int;
use std::mem::offset_of;
use traffic_control_core::shared::ProcessId;
use traffic_control_core::step_aside::{Holder, Timeouts};
use traffic_control_core::time::{MILLISECOND, Nanos};

pub type LockMode = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TableLock {
    pub table: Oid,
    pub mode: LockMode,
}

unsafe extern "C-unwind" {
    fn SetLatch(latch: *mut pg_sys::Latch);
    fn LockAcquire(
        tag: &LOCKTAG,
        mode: c_int,
        session: bool,
        no_wait: bool,
    ) -> LockAcquireResult::Type;
}

/// `LOCK_TIMEOUT` in `TimeoutId`.
const LOCK_TIMEOUT: c_int = 2;

/// A backend holds a lock as often as it has asked for it.
#[derive(Clone, Copy, PartialEq)]
pub enum Taken {
    Newly,
    Again,
}

impl TableLock {
    fn tag(self) -> LOCKTAG {
        LOCKTAG {
            locktag_field1: global!(MyDatabaseId).to_u32(),
            locktag_field2: self.table.to_u32(),
            locktag_type: pg_sys::LockTagType::LOCKTAG_RELATION as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
            ..LOCKTAG::default()
        }
    }

    /// `None` if it would have to wait, and may not. Invalidations are left for the caller to accept.
    pub fn take(self, may_wait: bool) -> Fallible<Option<Taken>> {
        let tag = self.tag();
        // SAFETY: the closure only borrows.
        Ok(match unsafe { catch(|| LockAcquire(&tag, self.mode as c_int, false, !may_wait)) }? {
            LockAcquireResult::LOCKACQUIRE_NOT_AVAIL => None,
            LockAcquireResult::LOCKACQUIRE_OK => Some(Taken::Newly),
            _ => Some(Taken::Again),
        })
    }

    /// Undoes one `take` of the current resource owner.
    pub fn give_back(self) {
        // SAFETY: it only warns if we have no such lock.
        unsafe { pg_sys::LockRelease(&self.tag(), self.mode as c_int, false) };
    }

    /// The other transactions that hold the table in a conflicting mode.
    pub fn holders(self) -> Vec<Holder> {
        let mut count = 0;
        // SAFETY: gives an array of that many virtual transaction ids, which are two words each.
        unsafe {
            let ids = pg_sys::GetLockConflicts(&self.tag(), self.mode as c_int, &raw mut count);
            let read = |at| ids.add(at).cast::<Holder>().read_unaligned();
            let holders = (0..count as usize).map(read).collect();
            pg_sys::pfree(ids.cast());
            holders
        }
    }

    /// Whether standbys take it too, and keep it until its transaction or subtransaction ends.
    pub fn reaches_standbys(self) -> bool {
        self.mode == pg_sys::AccessExclusiveLock
            && global!(wal_level) >= pg_sys::WalLevel::WAL_LEVEL_REPLICA as c_int
    }

    pub fn describe(self) -> String {
        // SAFETY: each gives a C string, or the first null.
        let (table, mode) = unsafe {
            let mode = pg_sys::GetLockmodeName(pg_sys::DEFAULT_LOCKMETHOD as _, self.mode as c_int);
            (
                encoding::from_database(pg_sys::get_rel_name(self.table)),
                encoding::from_database(mode),
            )
        };
        format!("{mode} on \"{table}\"")
    }
}

/// Brings the caches of the catalogs up to date. The number changes whenever they may have.
pub fn catalog_version() -> u64 {
    // SAFETY: allowed wherever a lock may be taken.
    unsafe { pg_sys::AcceptInvalidationMessages() };
    global!(SharedInvalidMessageCounter)
}

pub fn timeouts() -> Timeouts {
    let nanos = |millis: c_int| Nanos::from(millis) * MILLISECOND;
    let lock = Some(nanos(global!(LockTimeout))).filter(|&timeout| timeout > 0);
    Timeouts { lock, deadlock: nanos(global!(DeadlockTimeout)) }
}

/// Makes the current wait for a lock fail as it does at `lock_timeout`, which must be set.
pub fn time_out() {
    // SAFETY: moves a timer that is running, and that the end of the wait stops.
    unsafe { raw::enable_timeout_at(LOCK_TIMEOUT, clock::timestamp_in(0)) };
}

/// Makes the current wait for a lock do what it does at `deadlock_timeout`.
pub fn check_for_deadlock() {
    // SAFETY: sets a flag and our latch.
    unsafe { pg_sys::CheckDeadLockAlert() };
}

/// While it exists, checkpoints come regularly, even in a wait for a lock.
pub struct Wakes(Timer);

impl Wakes {
    /// `None` if this process can have no checkpoints, or no timer.
    pub fn every(period: Nanos) -> Option<Self> {
        extern "C" fn wake(_: c_int) {
            checkpoint::request();
            // SAFETY: allowed in a signal handler.
            keeping_errno(|| unsafe { SetLatch(global!(MyLatch)) });
        }
        static TIMER: Local<LazyCell<Option<Timer>>> =
            Local(LazyCell::new(|| Timer::new(libc::CLOCK_MONOTONIC, wake).ok()));
        let timer = TIMER.filter(|_| checkpoint::is_available())?;
        timer.set(clock::now() + period, period);
        Some(Self(timer))
    }
}

impl Drop for Wakes {
    fn drop(&mut self) {
        self.0.set(0, 0);
    }
}

/// This backend's effect on the queues of locks.
#[derive(Default)]
pub struct Queues {
    /// Those who could go on if it left its queue and gave back the locks that it has just taken.
    pub held_up: Vec<ProcessId>,
    /// Someone waits for another lock of its.
    pub keeps_a_wanted_lock: bool,
    pub is_behind_autovacuum: bool,
}

pub fn queues(just_taken: &[TableLock]) -> Queues {
    let mut queues = Queues::default();
    any_lock_of(process::me(), |mine| {
        // SAFETY: its partition is locked.
        unsafe { queues.add(&*mine, just_taken) };
        false
    });
    queues
}

impl Queues {
    /// # Safety
    /// The caller holds the lock of `mine`'s partition.
    unsafe fn add(&mut self, mine: &PROCLOCK, just_taken: &[TableLock]) {
        let (me, lock) = (global!(MyProc), mine.tag.myLock);
        // SAFETY: the caller's promise, which covers what a process says of its wait for this lock.
        // The table of conflicts is a constant, with an entry for each mode.
        unsafe {
            if (*lock).waitMask == 0 {
                return;
            }
            let conflicts_of = |waiter: *const PGPROC| {
                *(*pg_sys::GetLocksMethodTable(lock))
                    .conflictTab
                    .add((*waiter).waitLockMode as usize)
            };
            let taken = just_taken.iter().filter(|it| is_same(&it.tag(), &(*lock).tag));
            let mut yielded = taken.fold(0, |modes, it| modes | 1 << it.mode);
            let kept = mine.holdMask & !yielded;
            let others: Vec<_> = holds(lock).filter(|it| it.tag.myProc != me).collect();
            for waiter in
                members::<PGPROC>((&raw const (*lock).waitProcs).cast(), offset_of!(PGPROC, links))
            {
                let conflicts = conflicts_of(waiter);
                let mut in_its_way = (others.iter())
                    .filter(|it| {
                        it.holdMask & conflicts != 0 && it.tag.myProc.cast_const() != waiter
                    })
                    .map(|it| it.tag.myProc.cast_const());
                if waiter == me.cast_const() {
                    yielded |= 1 << (*me).waitLockMode;
                    self.is_behind_autovacuum = in_its_way.any(is_cancellable_autovacuum);
                } else if conflicts & kept != 0 {
                    self.keeps_a_wanted_lock = true;
                } else if conflicts & yielded != 0 && in_its_way.next().is_none() {
                    self.held_up.push(process::id_of(waiter.cast_mut()));
                }
            }
        }
    }
}

fn is_same(a: &LOCKTAG, b: &LOCKTAG) -> bool {
    let table = |it: &LOCKTAG| (it.locktag_type, it.locktag_field1, it.locktag_field2);
    table(a) == table(b)
}

fn is_cancellable_autovacuum(process: *const PGPROC) -> bool {
    // SAFETY: reads one byte of an entry that is never freed.
    let flags = u32::from(unsafe { (&raw const (*process).statusFlags).read_volatile() });
    flags & pg_sys::PROC_IS_AUTOVACUUM != 0 && flags & pg_sys::PROC_VACUUM_FOR_WRAPAROUND == 0
}

/// What each process holds of a lock.
///
/// # Safety
/// The caller holds the lock of its partition for `'a`.
unsafe fn holds<'a>(lock: *const LOCK) -> impl Iterator<Item = &'a PROCLOCK> {
    // SAFETY: the caller's promise.
    unsafe {
        members((&raw const (*lock).procLocks).cast(), offset_of!(PROCLOCK, lockLink))
            .map(|it| &*it)
    }
}
