//! Lightweight locks for our data, and what the lock manager knows about this backend.

use super::{compat, global, process};
use pgrx::pg_sys::{self, LWLock, LWLockMode, PROCLOCK};
use std::mem::offset_of;
use traffic_control_core::shared::ProcessId;

/// Releases the lock, also when a panic unwinds.
struct Held(*mut LWLock);

impl Held {
    /// # Safety
    /// `lock` is a lock in shared memory.
    unsafe fn acquire(lock: *mut LWLock, mode: LWLockMode::Type) -> Self {
        // SAFETY: the caller's promise.
        unsafe { pg_sys::LWLockAcquire(lock, mode) };
        Self(lock)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        // SAFETY: we hold it, as nothing under our locks raises a Postgres error.
        unsafe { pg_sys::LWLockRelease(self.0) }
    }
}

/// Data in shared memory that only the holder of a lock may touch.
pub struct Locked<T: ?Sized> {
    lock: *mut LWLock,
    data: *mut T,
}

impl<T: ?Sized> Locked<T> {
    /// # Safety
    /// Both are in shared memory, and every process reaches `data` only through this lock.
    pub unsafe fn new(lock: *mut LWLock, data: *mut T) -> Self {
        Self { lock, data }
    }

    /// `change` must not call Postgres or take this lock again.
    pub fn with<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: see `new`.
        let _held = unsafe { Held::acquire(self.lock, LWLockMode::LW_EXCLUSIVE) };
        // SAFETY: we hold the lock.
        change(unsafe { &mut *self.data })
    }

    /// Like `with`, but gives up rather than wait.
    pub fn try_with<R>(&self, change: impl FnOnce(&mut T) -> R) -> Option<R> {
        // SAFETY: see `new`.
        let taken =
            unsafe { pg_sys::LWLockConditionalAcquire(self.lock, LWLockMode::LW_EXCLUSIVE) };
        let _held = taken.then(|| Held(self.lock))?;
        // SAFETY: we hold the lock.
        Some(change(unsafe { &mut *self.data }))
    }
}

/// Whether another backend is waiting for a lock that this one holds. A fast-path lock is moved to
/// the shared table by whoever wants a conflicting one, so the table tells all.
pub fn blocks_others() -> bool {
    (0..pg_sys::NUM_LOCK_PARTITIONS as usize).any(|partition| {
        let offset = pg_sys::LOCK_MANAGER_LWLOCK_OFFSET as usize + partition;
        let partition_lock = global!(MainLWLockArray).wrapping_add(offset).cast();
        // SAFETY: this is `LockHashPartitionLockByIndex`.
        let _held = unsafe { Held::acquire(partition_lock, LWLockMode::LW_SHARED) };
        // SAFETY: the partition's lock keeps its list of our locks, and those locks, as they are.
        unsafe {
            compat::my_lock_links(partition)
                .any(|link| is_in_the_way(link.byte_sub(offset_of!(PROCLOCK, procLink)).cast()))
        }
    })
}

/// # Safety
/// The caller holds the lock of `held`'s partition.
unsafe fn is_in_the_way(held: *const PROCLOCK) -> bool {
    // SAFETY: the caller's promise.
    let (modes, lock) = unsafe { ((*held).holdMask, (*held).tag.myLock) };
    // SAFETY: the same; the method is a constant table.
    let (wanted, method) = unsafe { ((*lock).waitMask, &*pg_sys::GetLocksMethodTable(lock)) };
    (1..=method.numLockModes as usize).any(|mode| {
        // SAFETY: the table has an entry for each mode, counted from one.
        modes & (1 << mode) != 0 && unsafe { *method.conflictTab.add(mode) } & wanted != 0
    })
}

/// The processes for whose locks this one is waiting, directly or through others.
pub fn blockers_of(blocked: ProcessId) -> Vec<ProcessId> {
    let (mut found, mut pending) = (Vec::new(), vec![blocked]);
    while let Some(next) = pending.pop() {
        for blocker in ask_for_blockers(pg_sys::pg_blocking_pids, next)
            .into_iter()
            .filter_map(process::with_pid)
        {
            if !found.contains(&blocker) {
                found.push(blocker);
                pending.push(blocker);
            }
        }
    }
    found
}

/// `function` is `pg_blocking_pids` or one like it.
pub(super) fn ask_for_blockers(
    function: unsafe fn(pg_sys::FunctionCallInfo) -> pg_sys::Datum,
    blocked: ProcessId,
) -> Vec<i32> {
    let (mut scratch, pid) =
        (pgrx::PgMemoryContexts::new("traffic_control blockers"), process::pid_of(blocked));
    // SAFETY: it takes an integer and gives an array of them, which is copied.
    unsafe { scratch.switch_to(|_| pgrx::direct_function_call(function, &[Some(pid.into())])) }
        .unwrap_or_default()
}
