//! Takes and gives back locks on tables, and steers a wait for one.

use crate::pg::report::{Fallible, Report, Thrown, catch};
use crate::pg::timer::{Timer, keeping_errno};
use crate::pg::{Local, bytes, checkpoint, clock, encoding, global, process, raw};
use pgrx::PgSqlErrorCode::ERRCODE_T_R_DEADLOCK_DETECTED;
use pgrx::pg_sys::{self, LOCKTAG, LockAcquireResult, Oid};
use std::cell::LazyCell;
use std::ffi::c_int;
use traffic_control_core::base::time::{MILLISECOND, Nanos};
use traffic_control_core::guards::locks::step_aside::{HolderId, Timeouts};
use traffic_control_core::measure::lock_waits::{LockSession, LockWaiter};

pub type LockMode = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TableLock {
    pub table: Oid,
    pub mode: LockMode,
}

unsafe extern "C-unwind" {
    fn geterrcode() -> c_int;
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

/// Whether the backend already had the lock. Postgres counts each time that it is taken.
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

    /// The modes that `locks` has for a table, as a set of bits.
    pub fn modes_on(table: u32, locks: &[Self]) -> u32 {
        locks.iter().filter(|it| it.table.to_u32() == table).fold(0, |all, it| all | 1 << it.mode)
    }

    /// Undoes one `take` of the current resource owner.
    pub fn give_back(self) {
        // SAFETY: it only warns if we have no such lock.
        unsafe { pg_sys::LockRelease(&self.tag(), self.mode as c_int, false) };
    }

    /// The other transactions that hold the table in a conflicting mode.
    pub fn holders(self) -> Vec<HolderId> {
        let mut count = 0;
        // SAFETY: gives an array of that many virtual transaction ids, which are two words each.
        unsafe {
            let ids = pg_sys::GetLockConflicts(&self.tag(), self.mode as c_int, &raw mut count);
            let read = |at| ids.add(at).cast::<HolderId>().read_unaligned();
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
    // SAFETY: gives a C string, or null before Postgres 17.
    let of_transaction =
        unsafe { bytes(pg_sys::GetConfigOption(c"transaction_timeout".as_ptr(), true, false)) };
    let has_deadline = global!(StatementTimeout) > 0 || !matches!(of_transaction, b"" | b"0");
    Timeouts { lock, deadlock: nanos(global!(DeadlockTimeout)), has_deadline }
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

/// The error that ends the current wait. `exit_on_error` must not turn it into a `FATAL`.
pub fn leave_queue() -> Thrown {
    // SAFETY: only this thread uses the flag.
    let set_exit_on_error = |is_on| unsafe { (&raw mut pg_sys::ExitOnAnyError).replace(is_on) };
    let was_on = set_exit_on_error(false);
    let error = Report::note("stepping aside").error();
    set_exit_on_error(was_on);
    error
}

pub fn is_deadlock(_: &Thrown) -> bool {
    // SAFETY: the argument proves that there is an error to read.
    unsafe { geterrcode() == ERRCODE_T_R_DEADLOCK_DETECTED as c_int }
}

/// Also wakes a wait for a lock. Safe in a signal handler.
pub fn request_checkpoint() {
    checkpoint::request();
    // SAFETY: allowed in a signal handler.
    keeping_errno(|| unsafe { SetLatch(global!(MyLatch)) });
}

/// While it exists, checkpoints come regularly, even in a wait for a lock.
pub struct Checkpoints(Timer);

impl Checkpoints {
    /// `None` if this process can have no checkpoints, or no timer.
    pub fn every(period: Nanos) -> Option<Self> {
        extern "C" fn wake(_: c_int) {
            request_checkpoint();
        }
        static TIMER: Local<LazyCell<Option<Timer>>> =
            Local(LazyCell::new(|| Timer::new(libc::CLOCK_MONOTONIC, wake).ok()));
        let timer = TIMER.filter(|_| checkpoint::is_available())?;
        timer.set(clock::now() + period, period);
        Some(Self(timer))
    }
}

impl Drop for Checkpoints {
    fn drop(&mut self) {
        self.0.set(0, 0);
    }
}

pub fn is_cancellable_autovacuum(session: &LockSession) -> bool {
    let entry = process::entry(session.process);
    // SAFETY: reads one byte of an entry that is never freed.
    let flags = u32::from(unsafe { (&raw const (*entry).statusFlags).read_volatile() });
    flags & pg_sys::PROC_IS_AUTOVACUUM != 0 && flags & pg_sys::PROC_VACUUM_FOR_WRAPAROUND == 0
}

/// Whether the waiter runs a command such as `CREATE INDEX CONCURRENTLY`. Only its text tells that
/// from `VACUUM` and `ANALYZE`, which want the same lock.
pub fn runs_concurrently(waiter: &LockWaiter) -> bool {
    const WORD: &[u8] = b"concurrently";
    waiter.mode == 1 << pg_sys::ShareUpdateExclusiveLock && {
        let mut scratch = pgrx::PgMemoryContexts::new("traffic_control waiter");
        // SAFETY: gives a C string, which is read before its memory is freed.
        unsafe {
            scratch.switch_to(|_| {
                let text = pg_sys::pgstat_get_backend_current_activity(waiter.session.pid, false);
                bytes(text).windows(WORD.len()).any(|it| it.eq_ignore_ascii_case(WORD))
            })
        }
    }
}
