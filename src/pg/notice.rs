//! A notice that a commit carries to every standby, with no WAL record of ours.
//!
//! A commit record lists the caches to invalidate, and replay passes that on to every process. Of a
//! shared catalog, even one without a database hears. To all others it only means that a catalog
//! which few ever open has changed. A listener can hear a notice that nobody sent, but misses none.

use super::Local;
use pgrx::pg_sys::{self, Datum, Oid};
use std::cell::Cell;

const PG_SHDESCRIPTION: Oid = Oid::from_u32(2396);

static HAS_COME: Local<Cell<bool>> = Local(Cell::new(false));

pub fn send_at_commit() {
    // SAFETY: in a transaction, and every database has this catalog.
    unsafe { pg_sys::CacheInvalidateRelcacheByRelid(PG_SHDESCRIPTION) }
}

/// Call it once.
pub fn listen() {
    extern "C-unwind" fn hear(_: Datum, relation: Oid) {
        // The second stands for messages that were lost.
        if relation == PG_SHDESCRIPTION || relation == Oid::INVALID {
            HAS_COME.set(true);
        }
    }
    // SAFETY: the callback only sets a flag.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(hear), Datum::null()) }
}

/// Whether one has come since the last call. For a process that has no relation open.
pub fn take() -> bool {
    // SAFETY: with no relation open, this only marks and frees entries.
    unsafe { pg_sys::AcceptInvalidationMessages() };
    HAS_COME.take()
}
