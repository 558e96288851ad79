//! Positions in the WAL, and the processes that send and receive it.

use super::{bytes, global, process, raw};
use pgrx::pg_sys::{self, WalSndState};
use std::ops::Range;
use std::ptr::null_mut;
use traffic_control_core::measure::health::Lsn;

/// Reads a field in shared memory. Its spinlock would only keep several fields consistent.
macro_rules! peek {
    ($entry:expr, $($field:ident).+) => {
        // SAFETY: the entry is never freed, and any mix of the field's bytes is valid.
        unsafe { (&raw const (*$entry).$($field).+).read_volatile() }
    };
}

/// For a primary.
pub fn flushed() -> Lsn {
    // SAFETY: only reads shared memory.
    unsafe { pg_sys::GetFlushRecPtr(null_mut()) }
}

/// For a standby: how far it has replayed, and the time of the last commit in that, or zero.
pub fn replayed() -> (Lsn, pg_sys::TimestampTz) {
    // SAFETY: both only read shared memory.
    unsafe { (pg_sys::GetXLogReplayRecPtr(null_mut()), pg_sys::GetLatestXTime()) }
}

/// For a standby that is streaming: what it has received, and the end of the WAL upstream.
pub fn received() -> Option<(Lsn, Lsn)> {
    let receiver = global!(WalRcv);
    // The state says "streaming" even while it tries to connect.
    let is_streaming = peek!(receiver, walRcvState) == pg_sys::WalRcvState::WALRCV_STREAMING
        && peek!(receiver, ready_to_display);
    is_streaming.then(|| (peek!(receiver, flushedUpto), peek!(receiver, latestWalEnd)))
}

/// On a standby: after a crash, it takes no connection until it has replayed as far as now.
pub fn never_open_before_now() {
    if super::process::on_standby() {
        // SAFETY: in recovery, a flush only moves the minimum recovery point.
        unsafe { pg_sys::XLogFlush(pg_sys::GetCurrentReplayRecPtr(null_mut())) }
    }
}

pub struct Sender {
    pub pid: i32,
    /// Zero for a receiver that replays nothing.
    pub replayed: Lsn,
    pub replay_lag_micros: i64,
}

/// The walsenders that are streaming or catching up.
pub fn senders() -> impl Iterator<Item = Sender> {
    let all =
        global!(WalSndCtl).wrapping_byte_add(std::mem::offset_of!(pg_sys::WalSndCtlData, walsnds));
    (0..global!(max_wal_senders) as usize).filter_map(move |slot| {
        let sender = all.cast::<pg_sys::WalSnd>().wrapping_add(slot);
        let (pid, state) = (peek!(sender, pid), peek!(sender, state));
        let is_sending =
            matches!(state, WalSndState::WALSNDSTATE_CATCHUP | WalSndState::WALSNDSTATE_STREAMING);
        let (replayed, replay_lag_micros) = (peek!(sender, apply), peek!(sender, applyLag));
        (pid != 0 && is_sending).then_some(Sender { pid, replayed, replay_lag_micros })
    })
}

/// The end of the WAL that this server has, as a primary or as a standby.
pub fn end() -> Lsn {
    match process::on_standby() {
        true => replayed().0.max(peek!(global!(WalRcv), flushedUpto)),
        false => flushed(),
    }
}

pub struct Slot {
    pub name: String,
    pub is_physical: bool,
    pub is_connected: bool,
    /// `None` if it keeps no WAL: it was never used, or has been invalidated.
    pub keeps_from: Option<Lsn>,
}

/// The replication slots. One that is being made or dropped may be wrong for a moment.
pub fn slots() -> impl Iterator<Item = Slot> {
    // Their array is all that there is in the struct.
    let all = global!(ReplicationSlotCtl).cast::<pg_sys::ReplicationSlot>();
    let slots = (0..global!(max_replication_slots) as usize).map(move |at| all.wrapping_add(at));
    slots.filter(|&slot| peek!(slot, in_use)).map(|slot| {
        #[cfg(feature = "pg15")]
        let is_valid = true;
        #[cfg(not(feature = "pg15"))]
        let is_valid = peek!(slot, data.invalidated) == 0;
        let name = peek!(slot, data.name);
        Slot {
            // SAFETY: the last byte of a name is always zero.
            name: String::from_utf8_lossy(unsafe { bytes(name.data.as_ptr()) }).into_owned(),
            is_physical: peek!(slot, data.database) == pg_sys::InvalidOid,
            is_connected: peek!(slot, active_pid) != 0,
            keeps_from: Some(peek!(slot, data.restart_lsn)).filter(|&at| at != 0 && is_valid),
        }
    })
}

/// For a primary: a record that does nothing, takes no transaction id, and sets off no checkpoint or
/// WAL switch. The WAL writer flushes it, so that a slow disk does not hold up the caller.
pub fn write_heartbeat() -> Range<Lsn> {
    // Postgres takes it that every record but a WAL switch has some data.
    static DATA: u8 = 0;
    // SAFETY: the sequence for writing a record. The data is static, and only read.
    unsafe {
        pg_sys::XLogBeginInsert();
        raw::XLogRegisterData(&raw const DATA, 1);
        pg_sys::XLogSetRecordFlags(pg_sys::XLOG_MARK_UNIMPORTANT as u8);
        let end = pg_sys::XLogInsert(pg_sys::RmgrIds::RM_XLOG_ID as u8, pg_sys::XLOG_NOOP as u8);
        pg_sys::XLogSetAsyncXactLSN(end);
        pg_sys::ProcLastRecPtr..end
    }
}
