//! Heavyweight locks that we take ourselves. A wait for one can be cancelled, and shows in `pg_locks`.

use pgrx::pg_sys::{self, LOCKMODE, LOCKTAG, LockAcquireResult, LockTagType};

pub struct NamedLock {
    tag: LOCKTAG,
    mode: LOCKMODE,
}

impl NamedLock {
    /// An advisory lock in no database, which no client can take or collide with.
    pub const fn ours(number: u16) -> Self {
        let tag = LOCKTAG {
            locktag_field1: 0,
            locktag_field2: u32::from_be_bytes(*b"traf"),
            locktag_field3: u32::from_be_bytes(*b"fic!"),
            locktag_field4: number,
            locktag_type: LockTagType::LOCKTAG_ADVISORY as u8,
            locktag_lockmethodid: pg_sys::USER_LOCKMETHOD as u8,
        };
        Self { tag, mode: pg_sys::ExclusiveLock as LOCKMODE }
    }

    /// What a new session takes. It is not free while a command such as `DROP DATABASE` waits for
    /// every session to leave.
    pub fn to_enter_database(database: u32) -> Self {
        let tag = LOCKTAG {
            locktag_field2: pg_sys::DatabaseRelationId.to_u32(),
            locktag_field3: database,
            locktag_type: LockTagType::LOCKTAG_OBJECT as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
            ..Default::default()
        };
        Self { tag, mode: pg_sys::RowExclusiveLock as LOCKMODE }
    }

    /// Needs a transaction, whose end releases it.
    pub fn acquire(&self) {
        // SAFETY: reads the tag.
        unsafe { pg_sys::LockAcquire(&self.tag, self.mode, false, false) };
    }

    pub fn release(&self) {
        // SAFETY: reads the tag, and only warns if the lock is not held.
        unsafe { pg_sys::LockRelease(&self.tag, self.mode, false) };
    }

    pub fn is_free(&self) -> bool {
        // SAFETY: a session's lock needs no transaction, and this does not wait for it.
        unsafe {
            pg_sys::LockAcquire(&self.tag, self.mode, true, true)
                != LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
                && pg_sys::LockRelease(&self.tag, self.mode, true)
        }
    }
}
