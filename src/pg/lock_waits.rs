//! Reads the locks that are waited for. Unlike `pg_locks`, it never visits the others.

use super::{Local, cancel, clock, compat, global, locks, process};
use pgrx::pg_sys::LockTagType::*;
use pgrx::pg_sys::{self, GucSource, LOCK, PGPROC, PROCLOCK, dlist_node};
use std::cell::Cell;
use std::ffi::c_char;
use std::mem::offset_of;
use traffic_control_core::blockers::{Holder, Kind, Lock, Session, Waiter, Waits};
use traffic_control_core::shared::ProcessId;
use traffic_control_core::statement::{Doing, Moment};
use traffic_control_core::time::{MICROSECOND, Nanos};

/// The first event of its class, in every version.
const CLIENT_READ: u32 = pg_sys::PG_WAIT_CLIENT;

unsafe extern "C-unwind" {
    fn pq_is_reading_msg() -> bool;
}

fn wait_start(entry: *const PGPROC) -> u64 {
    // SAFETY: reads one word of an entry that is never freed.
    unsafe { (&raw const (*entry).waitStart.value).read_volatile() }
}

/// All of them, if one is at least this old. That test takes no lock.
pub fn if_one_is_as_old_as(age: Nanos) -> Waits {
    if has_one_as_old_as(age) { all() } else { Waits::default() }
}

fn has_one_as_old_as(age: Nanos) -> bool {
    let now = clock::timestamp_in(0);
    (0..process::count() as ProcessId).filter(|&it| process::waits_for_a_lock(it)).any(|waiter| {
        // It is zero for a moment as a wait begins.
        let start = wait_start(process::entry(waiter)).cast_signed();
        age == 0 || (start != 0 && (now - start).abs() >= age / MICROSECOND)
    })
}

pub fn all() -> Waits {
    let partitions = 0..pg_sys::NUM_LOCK_PARTITIONS as usize;
    let _held: Vec<_> = partitions.map(locks::lock_partition).collect();
    // SAFETY: we hold every partition's lock, so no wait begins or ends.
    unsafe {
        let everyone = 0..process::count_with_auxiliary();
        let mut awaited: Vec<_> =
            everyone.map(|it| (*process::entry(it)).waitLock).filter(|it| !it.is_null()).collect();
        awaited.sort_unstable();
        awaited.dedup();
        Waits(awaited.into_iter().map(|lock| read(lock)).collect())
    }
}

/// # Safety
/// The caller holds the lock of its partition.
unsafe fn read(lock: *const LOCK) -> Lock {
    // SAFETY: the caller's promise keeps both lists as they are. The method is a constant table, with an
    // entry for each mode.
    unsafe {
        let conflicts = (*pg_sys::GetLocksMethodTable(lock)).conflictTab;
        let shares = members::<PROCLOCK>(
            (&raw const (*lock).procLocks).cast(),
            offset_of!(PROCLOCK, lockLink),
        );
        let holders = shares.map(|it| &*it).filter(|it| it.holdMask != 0).map(|share| Holder {
            session: session_of(share.groupLeader),
            modes: share.holdMask.cast_unsigned(),
            waits_for_its_client: (&raw const (*share.groupLeader).wait_event_info).read_volatile()
                == CLIENT_READ,
        });
        let queue =
            members::<PGPROC>((&raw const (*lock).waitProcs).cast(), offset_of!(PGPROC, links));
        let queue = queue.map(|waiter| Waiter {
            session: session_of((*(*waiter).waitProcLock).groupLeader),
            mode: 1 << (*waiter).waitLockMode,
            conflicts: (*conflicts.add((*waiter).waitLockMode as usize)).cast_unsigned(),
        });
        Lock { kind: kind_of(lock), holders: holders.collect(), queue: queue.collect() }
    }
}

/// The lists of 15 have other types, but this layout.
///
/// # Safety
/// `head` starts a ring of `T`, linked at this offset, which stays as it is meanwhile.
pub(super) unsafe fn members<T>(
    head: *const dlist_node,
    link_at: usize,
) -> impl Iterator<Item = *const T> {
    // SAFETY: the caller's promise.
    unsafe { locks::links(head) }.map(move |link| link.wrapping_byte_sub(link_at).cast())
}

/// # Safety
/// `lock` is an entry of the lock table, which is never freed.
unsafe fn kind_of(lock: *const LOCK) -> Kind {
    // SAFETY: the caller's promise.
    match u32::from(unsafe { (&raw const (*lock).tag.locktag_type).read_volatile() }) {
        LOCKTAG_RELATION => Kind::Table,
        LOCKTAG_TUPLE => Kind::Tuple,
        LOCKTAG_TRANSACTION => Kind::Transaction,
        LOCKTAG_VIRTUALTRANSACTION | LOCKTAG_OBJECT | LOCKTAG_ADVISORY => Kind::Other,
        _ => Kind::Brief,
    }
}

/// The stand-ins for prepared transactions follow all other entries, and those of clients come first.
fn session_of(entry: *mut PGPROC) -> Session {
    let id = process::id_of(entry);
    Session {
        process: id,
        pid: process::pid_of(id),
        is_client: id < global!(MaxConnections).cast_unsigned(),
        // SAFETY: it is an entry.
        transaction: unsafe { compat::local_transaction_of(entry) },
        wait: wait_start(entry),
    }
}

/// For a checkpoint. `keep` gets a C string or null; that of an idle session is never freed.
pub fn my_moment<T>(keep: impl FnOnce(*const c_char) -> T) -> Moment<T> {
    let (me, text) = (global!(MyProc), global!(debug_query_string));
    let timeout = compat::find_setting(c"idle_in_transaction_session_timeout");
    // SAFETY: only this process writes its status, its text and its settings. Another may end its wait, but
    // a lock's entry is never freed.
    unsafe {
        let (status, awaited) =
            (global!(MyBEEntry).as_ref(), (&raw const (*me).waitLock).read_volatile());
        let is_idle = pq_is_reading_msg()
            && text.is_null()
            && global!(ActivePortal).is_null()
            && pg_sys::IsTransactionOrTransactionBlock();
        let since =
            status.map_or(0, |it| it.st_state_start_timestamp).max(clock::message_timestamp());
        Moment {
            session: session_of(me),
            doing: match () {
                () if is_idle => Doing::IdleInTransaction {
                    lasted: (clock::timestamp_in(0) - since).saturating_mul(MICROSECOND),
                },
                () if cancel::is_committing() => Doing::Committing,
                () if !awaited.is_null() && kind_of(awaited) == Kind::Table => {
                    Doing::WaitingForTable
                }
                () if !global!(MyReplicationSlot).is_null() => Doing::MakingReplicationSlot,
                () => Doing::Other,
            },
            text: keep(status.filter(|_| is_idle).map_or(text, |it| it.st_activity_raw)),
            has_turned_idle_timeout_off: global!(IdleInTransactionSessionTimeout) == 0
                && timeout.as_ref().is_some_and(|it| it.source >= GucSource::PGC_S_CLIENT),
        }
    }
}

/// Under `log_lock_waits`, Postgres reports a wait again whenever the waiter is woken, as a prod does.
pub fn is_repeated_report(format: &[u8]) -> bool {
    static REPORTED: Local<Cell<Option<u64>>> = Local(Cell::new(None));
    format.starts_with(b"process %d still waiting for ") && {
        let began = Some(wait_start(global!(MyProc)));
        REPORTED.replace(began) == began
    }
}
