//! Lightweight locks for our data, and what the lock manager knows about this backend.

use super::{compat, global, lock_waits, process};
use pgrx::pg_sys::{self, LWLock, LWLockMode, LockTagType};
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::measure::lock_waits::{AwaitedLock, LockKind};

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

    /// `None` if the lock is busy and `may_wait` is false.
    ///
    /// # Safety
    /// As for `acquire`.
    pub(super) unsafe fn acquire_if(
        may_wait: bool,
        lock: *mut LWLock,
        mode: LWLockMode::Type,
    ) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe {
            match may_wait {
                true => Some(Self::acquire(lock, mode)),
                false => pg_sys::LWLockConditionalAcquire(lock, mode).then(|| Self(lock)),
            }
        }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        // SAFETY: we hold it, as nothing under our locks raises a Postgres error.
        unsafe { pg_sys::LWLockRelease(self.0) }
    }
}

/// Whether another backend waits for a lock that this one holds, or that one of its parallel workers does.
pub fn blocks_others() -> bool {
    let workers = process::is_in_parallel_mode().then(|| process::workers_of(process::me()));
    let mut group = [process::me()].into_iter().chain(workers.into_iter().flatten());
    group.any(|member| blocks_by(member, |_| true))
}

/// Like `blocks_others`, but the first in line for a row does not hold up those behind it.
pub fn holds_a_wanted_lock() -> bool {
    blocks_by(process::me(), |lock| !matches!(lock.kind, LockKind::Tuple | LockKind::Brief))
}

/// An advisory lock may be the session's, and then no abort releases it.
pub fn blocks_by_an_advisory_lock(process: ProcessId) -> bool {
    blocks_by(process, |lock| lock.kind == LockKind::Advisory)
}

fn blocks_by(process: ProcessId, counts: impl Fn(&&AwaitedLock) -> bool) -> bool {
    let waits = lock_waits::in_partitions_of(process);
    waits
        .0
        .iter()
        .filter(counts)
        .flat_map(AwaitedLock::holders_in_the_way)
        .any(|it| it.process == process)
}

/// Whether this backend has any lock on a table that `vacuum` is vacuuming.
pub fn shares_a_table_with(vacuum: ProcessId) -> bool {
    lock_waits::tags_of(vacuum).iter().any(|tag| {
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

/// Gives `each` the processes whose locks are waited for, and the leaders of any parallel workers.
pub fn for_each_blocker(mut each: impl FnMut(ProcessId)) {
    for holder in lock_waits::all().0.iter().flat_map(AwaitedLock::holders_in_the_way) {
        each(holder.process);
        if holder.session.process != holder.process {
            each(holder.session.process);
        }
    }
}

/// The processes for whose locks this one is waiting, directly or through others.
pub fn blockers_of(blocked: ProcessId) -> Vec<ProcessId> {
    lock_waits::all().blockers_of(blocked).into_iter().collect()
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
