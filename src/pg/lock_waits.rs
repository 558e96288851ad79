//! The reader of Postgres's shared lock table. Unlike `pg_locks`, it visits only the locks that are
//! waited for. Whoever waits for a fast-path lock has moved it into that table first.

use super::{Local, cancel, clock, compat, global, locks, process, raw};
use pgrx::pg_sys::LockTagType::*;
use pgrx::pg_sys::{self, LOCK, LOCKTAG, PGPROC, PROCLOCK, dlist_node};
use std::cell::Cell;
use std::collections::BTreeSet;
use std::mem::offset_of;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::time::{MICROSECOND, Nanos};
use traffic_control_core::measure::lock_waits::{
    AwaitedLock, LockHolder, LockKind, LockSession, LockSource, LockWaiter, OwnLockState,
    StepAsideState, Waits,
};

/// The first event of its class, in every version.
const CLIENT_READ: u32 = pg_sys::PG_WAIT_CLIENT;

fn wait_start(entry: *const PGPROC) -> u64 {
    // SAFETY: reads one word of an entry that is never freed.
    unsafe { (&raw const (*entry).waitStart.value).read_volatile() }
}

/// The `locks` guard sets this while DDL waits, and the `migrations` guard goes by it.
pub static STEP_ASIDE: Local<Cell<StepAsideState>> = Local(Cell::new(StepAsideState::Unforeseen));

pub struct SharedLockTable;

impl LockSource for SharedLockTable {
    fn waits(&self, age: Nanos) -> Waits {
        if has_one_as_old_as(age) { all() } else { Waits::default() }
    }

    fn own_state(&self) -> OwnLockState {
        let timeout = compat::find_setting(c"idle_in_transaction_session_timeout");
        // SAFETY: only this process writes its settings. Another may end its wait, but a lock's entry
        // is never freed.
        unsafe {
            let awaited = (&raw const (*global!(MyProc)).waitLock).read_volatile();
            OwnLockState {
                session: my_session(),
                waits_for_a_table: !awaited.is_null() && kind_of(awaited) == LockKind::Table,
                step_aside: STEP_ASIDE.get(),
                is_committing: cancel::is_committing(),
                is_in_a_trigger: pgrx::direct_function_call(pg_sys::pg_trigger_depth, &[])
                    != Some(0),
                is_making_a_slot: !global!(MyReplicationSlot).is_null(),
                has_turned_idle_timeout_off: global!(IdleInTransactionSessionTimeout) == 0
                    && timeout
                        .as_ref()
                        .is_some_and(|it| it.source >= pg_sys::GucSource::PGC_S_USER),
                message_sent_at: raw::GetCurrentStatementStartTimestamp(),
            }
        }
    }
}

pub fn my_session() -> LockSession {
    session_of(global!(MyProc))
}

fn has_one_as_old_as(age: Nanos) -> bool {
    let now = clock::timestamp_in(0);
    (0..process::count() as ProcessId).filter(|&it| process::waits_for_a_lock(it)).any(|waiter| {
        // It is zero for a moment as a wait begins.
        let start = wait_start(process::entry(waiter)).cast_signed();
        age == 0 || (start != 0 && (now - start).abs() >= age / MICROSECOND)
    })
}

/// Each lock is read at one moment, but different locks at different moments.
pub fn all() -> Waits {
    in_partitions(|_| true)
}

/// At least the waits for the locks that `holder` has. It is cheap if that has only fast-path locks.
pub fn in_partitions_of(holder: ProcessId) -> Waits {
    match used_partitions(holder).fold(0_u32, |all, partition| all | 1 << partition) {
        0 => Waits::default(),
        used => in_partitions(|partition| used & 1 << partition != 0),
    }
}

fn in_partitions(is_wanted: impl Fn(usize) -> bool) -> Waits {
    // SAFETY: reads one word of an entry that is never freed.
    let awaited = |id| unsafe { (&raw const (*process::entry(id)).waitLock).read_volatile() };
    let (mut seen, mut waits) = (BTreeSet::new(), Waits::default());
    for waiter in 0..process::count_with_auxiliary() {
        let lock = awaited(waiter);
        if lock.is_null() || seen.contains(&lock) {
            continue;
        }
        // SAFETY: a lock's memory is never unmapped. Under its partition's lock, and with the waiter
        // still waiting for the same tag, it is in use and its lists do not change.
        unsafe {
            let hash = || pg_sys::LockTagHashCode(&raw const (*lock).tag);
            let before = hash();
            let partition = (before % pg_sys::NUM_LOCK_PARTITIONS) as usize;
            if is_wanted(partition) {
                let _held = locks::lock_partition(partition);
                if awaited(waiter) != lock || hash() != before {
                    continue;
                }
                waits.0.push(read(lock));
            }
        }
        seen.insert(lock);
    }
    waits
}

/// What `holder` has locked in the shared table, whether or not anyone waits for it.
pub(super) fn tags_of(holder: ProcessId) -> Vec<LOCKTAG> {
    let mut tags = Vec::new();
    for partition in used_partitions(holder) {
        let _held = locks::lock_partition(partition);
        // SAFETY: the partition's lock keeps the list, and the locks in it, as they are.
        unsafe {
            let list =
                members::<PROCLOCK>(locks_of(holder, partition), offset_of!(PROCLOCK, procLink));
            tags.extend(list.map(|it| (*(*it).tag.myLock).tag));
        }
    }
    tags
}

fn locks_of(holder: ProcessId, partition: usize) -> *const dlist_node {
    // SAFETY: the entry is never freed.
    unsafe { &raw const (*process::entry(holder)).myProcLocks[partition] }.cast()
}

fn used_partitions(holder: ProcessId) -> impl Iterator<Item = usize> {
    (0..pg_sys::NUM_LOCK_PARTITIONS as usize).filter(move |&partition| {
        // SAFETY: reads one link of the head, without following it.
        unsafe { members::<PROCLOCK>(locks_of(holder, partition), 0) }.next().is_some()
    })
}

/// # Safety
/// The caller holds the lock of its partition.
unsafe fn read(lock: *const LOCK) -> AwaitedLock {
    // SAFETY: the caller's promise keeps both lists as they are. The method is a constant table, with an
    // entry for each mode.
    unsafe {
        let conflicts = (*pg_sys::GetLocksMethodTable(lock)).conflictTab;
        let shares = members::<PROCLOCK>(
            (&raw const (*lock).procLocks).cast(),
            offset_of!(PROCLOCK, lockLink),
        );
        let holders = shares.map(|it| &*it).filter(|it| it.holdMask != 0).map(|share| LockHolder {
            session: session_of(share.groupLeader),
            process: process::id_of(share.tag.myProc),
            modes: share.holdMask.cast_unsigned(),
            waits_for_its_client: (&raw const (*share.groupLeader).wait_event_info).read_volatile()
                == CLIENT_READ,
        });
        let queue =
            members::<PGPROC>((&raw const (*lock).waitProcs).cast(), offset_of!(PGPROC, links));
        let queue = queue.map(|waiter| LockWaiter {
            session: session_of((*(*waiter).waitProcLock).groupLeader),
            mode: 1 << (*waiter).waitLockMode,
            conflicts: (*conflicts.add((*waiter).waitLockMode as usize)).cast_unsigned(),
        });
        let (kind, table) = (kind_of(lock), (*lock).tag.locktag_field2);
        let is_here = (*lock).tag.locktag_field1 == global!(MyDatabaseId).to_u32();
        let table = if is_here { table } else { 0 };
        AwaitedLock { kind, table, holders: holders.collect(), queue: queue.collect() }
    }
}

/// The lists of 15 have other types, but this layout.
///
/// # Safety
/// `head` starts a ring of `T`, linked at this offset, which stays as it is meanwhile.
unsafe fn members<T>(head: *const dlist_node, link_at: usize) -> impl Iterator<Item = *const T> {
    let mut link = head;
    std::iter::from_fn(move || {
        // SAFETY: the caller's promise.
        link = unsafe { (&raw const (*link).next).read_volatile() };
        (link != head && !link.is_null()).then(|| link.wrapping_byte_sub(link_at).cast())
    })
}

/// # Safety
/// `lock` is an entry of the lock table, which is never freed.
unsafe fn kind_of(lock: *const LOCK) -> LockKind {
    // SAFETY: the caller's promise.
    match u32::from(unsafe { (&raw const (*lock).tag.locktag_type).read_volatile() }) {
        LOCKTAG_RELATION => LockKind::Table,
        LOCKTAG_TUPLE => LockKind::Tuple,
        LOCKTAG_TRANSACTION => LockKind::Transaction,
        LOCKTAG_ADVISORY => LockKind::Advisory,
        LOCKTAG_VIRTUALTRANSACTION | LOCKTAG_OBJECT => LockKind::Other,
        _ => LockKind::Brief,
    }
}

/// The stand-ins for prepared transactions follow all other entries, and those of clients come first.
fn session_of(entry: *mut PGPROC) -> LockSession {
    let id = process::id_of(entry);
    LockSession {
        process: id,
        pid: process::pid_of(id),
        is_client: id < global!(MaxConnections).cast_unsigned(),
        // SAFETY: it is an entry.
        transaction: unsafe { compat::local_transaction_of(entry) },
        wait: wait_start(entry),
    }
}
