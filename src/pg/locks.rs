//! Lightweight locks for our data, and what the lock manager knows about this backend.

use super::{compat, global, process};
use pgrx::pg_sys::{self, LWLock, LWLockMode, LockTagType, PROCLOCK, dlist_node};
use std::collections::BTreeSet;
use std::mem::offset_of;
use traffic_control_core::shared::ProcessId;

/// Releases the lock, also when a panic unwinds.
pub(super) struct Held(*mut LWLock);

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

/// Whether another backend is waiting for a lock that this one holds, or a parallel worker that cannot
/// end without it. A fast-path lock is moved to the shared table by whoever wants a conflicting one,
/// so the table tells all.
pub fn blocks_others() -> bool {
    // SAFETY: its partition is locked.
    let blocks = |holder| any_lock_of(holder, |held| unsafe { is_in_the_way(held) });
    // SAFETY: reads the transaction's state.
    let may_have_workers = unsafe { pg_sys::IsInParallelMode() };
    blocks(process::me()) || (may_have_workers && process::workers_of(process::me()).any(blocks))
}

/// The same, for an advisory lock. That may be the session's, and then no abort releases it.
pub fn blocks_by_an_advisory_lock(process: ProcessId) -> bool {
    any_lock_of(process, |held| {
        // SAFETY: its partition is locked.
        unsafe {
            u32::from((*(*held).tag.myLock).tag.locktag_type) == LockTagType::LOCKTAG_ADVISORY
                && is_in_the_way(held)
        }
    })
}

/// Whether this backend has any lock on a table that `vacuum` is vacuuming.
pub fn shares_a_table_with(vacuum: ProcessId) -> bool {
    any_lock_of(vacuum, |held| {
        // SAFETY: its partition is locked.
        let tag = unsafe { &(*(*held).tag.myLock).tag };
        u32::from(tag.locktag_type) == LockTagType::LOCKTAG_RELATION
            && (1..=pg_sys::AccessExclusiveLock as i32).any(|mode| compat::holds_lock(tag, mode))
    })
}

pub(super) fn lock_partition(partition: usize) -> Held {
    let offset = pg_sys::LOCK_MANAGER_LWLOCK_OFFSET as usize + partition;
    // SAFETY: this is `LockHashPartitionLockByIndex`.
    unsafe {
        Held::acquire(global!(MainLWLockArray).wrapping_add(offset).cast(), LWLockMode::LW_SHARED)
    }
}

/// `is_it` gets each of the process's entries in the shared table, while that cannot change.
pub(super) fn any_lock_of(
    process: ProcessId,
    mut is_it: impl FnMut(*const PROCLOCK) -> bool,
) -> bool {
    (0..pg_sys::NUM_LOCK_PARTITIONS as usize).any(|partition| {
        // SAFETY: the entry is never freed. A list of 15 has another type, but this layout.
        let head = unsafe { &raw const (*process::entry(process)).myProcLocks[partition] }.cast();
        // SAFETY: reads one link of the head, without following it.
        if unsafe { links(head) }.next().is_none() {
            return false;
        }
        let _held = lock_partition(partition);
        // SAFETY: the partition's lock keeps the list, and the locks in it, as they are.
        unsafe {
            links(head).any(|link| is_it(link.byte_sub(offset_of!(PROCLOCK, procLink)).cast()))
        }
    })
}

/// # Safety
/// `head` is that of a ring which does not change for as far as it is followed.
pub(super) unsafe fn links(head: *const dlist_node) -> impl Iterator<Item = *const dlist_node> {
    let mut link = head;
    std::iter::from_fn(move || {
        // SAFETY: the caller's promise.
        link = unsafe { (&raw const (*link).next).read_volatile() };
        (link != head && !link.is_null()).then_some(link)
    })
}

/// Gives `each` the processes that hold a lock in a mode which conflicts with one that is awaited, and
/// the leaders of those that are parallel workers.
pub fn for_each_blocker(mut each: impl FnMut(ProcessId)) {
    // SAFETY: reads one word of an entry that is never freed.
    let awaited = |id| unsafe { (&raw const (*process::entry(id)).waitLock).read_volatile() };
    let (mut seen, mut blockers) = (BTreeSet::new(), Vec::new());
    for waiter in 0..process::count_with_auxiliary() {
        let lock = awaited(waiter);
        if lock.is_null() || !seen.insert(lock) {
            continue;
        }
        // SAFETY: a lock's memory is never unmapped. Under its partition's lock, and with the waiter
        // still waiting for the same tag, it is in use and its list of holders does not change.
        unsafe {
            let hash = || pg_sys::LockTagHashCode(&raw const (*lock).tag);
            let before = hash();
            let _held = lock_partition((before % pg_sys::NUM_LOCK_PARTITIONS) as usize);
            if awaited(waiter) == lock && hash() == before {
                let holders = links((&raw const (*lock).procLocks).cast())
                    .map(|link| link.byte_sub(offset_of!(PROCLOCK, lockLink)).cast::<PROCLOCK>());
                let in_the_way = holders.filter(|&held| is_in_the_way(held));
                for held in in_the_way {
                    let (holder, leader) = ((*held).tag.myProc, (*held).groupLeader);
                    blockers.push(process::id_of(holder));
                    blockers.extend((leader != holder).then(|| process::id_of(leader)));
                }
            }
        }
    }
    blockers.into_iter().for_each(&mut each);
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
