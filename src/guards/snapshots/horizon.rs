//! Reads who holds vacuum back, as `ComputeXidHorizons` does, and how many rows are dead.
//!
//! It takes no lock, so a holder may be one that has just gone. Only a lasting one is ever acted on.

use crate::pg::{bytes, compat, global, process};
use pgrx::pg_sys::{self, PGPROC, TransactionId};
use std::ffi::c_int;
use traffic_control_core::guards::snapshots::{HolderKind, RowCounts, XminHolder};

const RELATION_STATISTICS: u32 = 2;

unsafe extern "C-unwind" {
    static max_prepared_xacts: c_int;
    /// `object` has 32 bits before Postgres 18, which is the same call on a 64-bit machine.
    fn pgstat_fetch_entry(
        kind: u32,
        database: u32,
        object: u64,
    ) -> *const pg_sys::PgStat_StatTabEntry;
}

/// Reads one field of a structure in shared memory that is never freed.
macro_rules! read {
    ($pointer:ident . $field:ident) => {
        // SAFETY: the structure lasts, and the field is one word.
        unsafe { (&raw const (*$pointer).$field).read_volatile() }
    };
}

pub fn holders() -> (u64, Vec<XminHolder>) {
    // SAFETY: only reads shared memory.
    let next = unsafe { pg_sys::ReadNextFullTransactionId() }.value;
    let widen = |xid: TransactionId| {
        let behind = (next as u32).wrapping_sub(xid.into_inner()).cast_signed();
        (xid.into_inner() != 0).then(|| next.saturating_sub(behind.max(0) as u64))
    };
    let mut holders = Vec::new();

    for process in 0..process::count() as u32 {
        let entry = process::entry(process);
        let (xid, flags, leader) = (
            widen(read!(entry.xid)),
            u32::from(read!(entry.statusFlags)),
            read!(entry.lockGroupLeader),
        );
        let Some(xmin) = widen(read!(entry.xmin)).into_iter().chain(xid).min() else { continue };
        let (pid, is_worker) = (read!(entry.pid), !leader.is_null() && leader != entry);
        if pid == 0
            || is_worker
            || flags & (pg_sys::PROC_IN_VACUUM | pg_sys::PROC_IN_LOGICAL_DECODING) != 0
        {
            continue;
        }
        holders.push(if flags & pg_sys::PROC_AFFECTS_ALL_HORIZONS != 0 {
            XminHolder { kind: HolderKind::Standby, pid, database: None, xmin }
        } else {
            // SAFETY: it is an entry of the process array.
            let transaction = unsafe { compat::local_transaction_of(entry) };
            let kind = HolderKind::Process { process, transaction, has_written: xid.is_some() };
            XminHolder { kind, pid, database: Some(read!(entry.databaseId).to_u32()), xmin }
        });
    }

    // SAFETY: a constant since the server's start.
    for number in 0..unsafe { max_prepared_xacts } as usize {
        let entry = global!(PreparedXactProcs).wrapping_add(number);
        if let Some(xmin) = widen(read!(entry.xid)).filter(|_| is_still_prepared(entry)) {
            let database = Some(read!(entry.databaseId).to_u32());
            holders.push(XminHolder { kind: HolderKind::Prepared, pid: 0, database, xmin });
        }
    }

    for number in 0..global!(max_replication_slots) as usize {
        // SAFETY: the control structure is an array of that many slots.
        let slot =
            unsafe { global!(ReplicationSlotCtl).cast::<pg_sys::ReplicationSlot>().add(number) };
        if let Some(xmin) = widen(read!(slot.effective_xmin)).filter(|_| read!(slot.in_use)) {
            // SAFETY: a slot's name always ends in a zero byte.
            let name =
                String::from_utf8_lossy(unsafe { bytes((&raw const (*slot).data.name).cast()) });
            let (kind, pid) = (HolderKind::Slot(name.into_owned()), read!(slot.active_pid));
            holders.push(XminHolder { kind, pid, database: None, xmin });
        }
    }
    (next, holders)
}

/// A finished transaction keeps its id in its entry, but not in the array of running ids.
fn is_still_prepared(entry: *mut PGPROC) -> bool {
    let (all, offset) = (global!(ProcGlobal), read!(entry.pgxactoff) as usize);
    // SAFETY: an entry's offset is always within that array, which is never freed.
    let running = unsafe { (*all).xids.add(offset).read_volatile() };
    running == read!(entry.xid)
}

pub fn rows_in(database: u32, tables: &[u32]) -> RowCounts {
    let mut sum = RowCounts::default();
    for &table in tables {
        // SAFETY: gives null, or this process's own copy, which lasts until the snapshot is cleared.
        let entry =
            unsafe { pgstat_fetch_entry(RELATION_STATISTICS, database, table.into()).as_ref() };
        if let Some(entry) = entry {
            #[cfg(feature = "pg15")]
            let (live, dead) = (entry.n_live_tuples, entry.n_dead_tuples);
            #[cfg(not(feature = "pg15"))]
            let (live, dead) = (entry.live_tuples, entry.dead_tuples);
            sum = RowCounts { live: sum.live + live as f64, dead: sum.dead + dead as f64 };
        }
    }
    // SAFETY: frees those copies.
    unsafe { pg_sys::pgstat_clear_snapshot() };
    sum
}
