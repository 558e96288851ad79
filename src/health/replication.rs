//! Reads WAL positions for `replication_lag`, and writes the heartbeat.

use super::activity::Backend;
use crate::pg::{clock, global, process, raw};
use pgrx::pg_sys::{self, BackendType, WalSndState};
use std::cell::LazyCell;
use std::ops::Range;
use std::ptr::null_mut;
use traffic_control_core::config::BuiltinMetric;
use traffic_control_core::health::Lsn;
use traffic_control_core::health::board::{Board, Metric};
use traffic_control_core::health::heartbeat::Heartbeats;
use traffic_control_core::health::lag::{LagTracker, MISSED_FOR, Standby};
use traffic_control_core::time::{MICROSECOND, describe};

const METRIC: Metric = Metric::Builtin(BuiltinMetric::ReplicationLag);

/// Reads a field in shared memory. Its spinlock would only keep several fields consistent.
macro_rules! peek {
    ($entry:expr, $field:ident) => {
        // SAFETY: the entry is never freed, and the field is one aligned word.
        unsafe { (&raw const (*$entry).$field).read_volatile() }
    };
}

#[derive(Default)]
pub struct Replication {
    own: LagTracker,
    standbys: LagTracker,
    heartbeats: Heartbeats,
}

impl Replication {
    pub fn sample(&mut self, board: &Board, backends: &LazyCell<Vec<Backend>>, ignored: &[String]) {
        match process::on_standby() {
            true => self.sample_own(board, backends),
            false => self.sample_standbys(board, backends, ignored),
        }
    }

    fn sample_standbys(
        &mut self,
        board: &Board,
        backends: &LazyCell<Vec<Backend>>,
        ignored: &[String],
    ) {
        // SAFETY: recovery is over. WAL that is not flushed cannot be sent, and is no standby's fault.
        let flushed = unsafe { pg_sys::GetFlushRecPtr(null_mut()) };
        let (head, now) = (self.heartbeats.last_change(flushed), clock::now());
        let lag = (self.standbys).sample(head, standbys(backends), ignored, now);
        match lag.missing {
            None => board.post(METRIC, Ok(lag.reading), now),
            Some(name) => {
                let error = format!(
                    "standby \"{name}\" disconnected while behind; it is awaited for {}",
                    describe(MISSED_FOR)
                );
                board.post_partial(METRIC, lag.reading, &error, now);
            }
        }
        if lag.needs_heartbeat {
            self.heartbeats.note(write_heartbeat());
        }
    }

    fn sample_own(&mut self, board: &Board, backends: &LazyCell<Vec<Backend>>) {
        let (receiver, now) = (global!(WalRcv), clock::now());
        // The state says "streaming" even while it tries to connect.
        if peek!(receiver, walRcvState) != pg_sys::WalRcvState::WALRCV_STREAMING
            || !peek!(receiver, ready_to_display)
        {
            self.own = LagTracker::default();
            let error = "this standby is not streaming from a primary";
            return board.post(METRIC, Err(error), now);
        }
        let received = peek!(receiver, flushedUpto);
        let head = received.max(peek!(receiver, latestWalEnd));
        // SAFETY: both only read shared memory.
        let (replayed, last_commit) =
            unsafe { (pg_sys::GetXLogReplayRecPtr(null_mut()), pg_sys::GetLatestXTime()) };
        // A primary flushes whole pages, which may end in half a record that nobody can replay yet.
        let awaits_the_rest = replayed < head
            && received == head
            && head.is_multiple_of(pg_sys::XLOG_BLCKSZ.into())
            && (backends.iter())
                .any(|it| it.kind == BackendType::B_STARTUP && it.waits_for("RecoveryWalStream"));
        let me = Standby {
            pid: 0,
            name: String::new(),
            replayed: if awaits_the_rest { head } else { replayed },
            rough_lag: match last_commit {
                0 => 0,
                _ => (clock::timestamp_in(0) - last_commit).saturating_mul(MICROSECOND),
            },
        };
        let lag = self.own.sample(head, vec![me], &[], now);
        board.post(METRIC, Ok(lag.reading), now);
    }
}

/// Base backups and pg_receivewal replay nothing, and a logical walsender has a database.
fn standbys(backends: &LazyCell<Vec<Backend>>) -> Vec<Standby> {
    let standby = |slot: usize| {
        // SAFETY: the array has `max_wal_senders` entries.
        let sender =
            unsafe { (&raw const (*pg_sys::WalSndCtl).walsnds).cast::<pg_sys::WalSnd>().add(slot) };
        let (pid, replayed) = (peek!(sender, pid), peek!(sender, apply));
        let is_sending = matches!(
            peek!(sender, state),
            WalSndState::WALSNDSTATE_CATCHUP | WalSndState::WALSNDSTATE_STREAMING
        );
        if pid == 0 || replayed == 0 || !is_sending {
            return None;
        }
        let backend = (backends.iter()).find(|it| it.pid == pid && !it.has_database)?;
        Some(Standby {
            pid,
            name: backend.application_name.clone(),
            replayed,
            rough_lag: peek!(sender, applyLag).saturating_mul(MICROSECOND),
        })
    };
    let slots = 0..global!(max_wal_senders) as usize;
    slots.filter_map(standby).collect()
}

/// A record that does nothing, takes no transaction id, and sets off no checkpoint or WAL switch. The
/// WAL writer flushes it, so that a slow disk does not hold up the samples.
fn write_heartbeat() -> Range<Lsn> {
    // Postgres takes it that every record but a WAL switch has some data.
    static DATA: u8 = 0;
    // SAFETY: the sequence for writing a record, on a primary. The data is static, and only read.
    unsafe {
        pg_sys::XLogBeginInsert();
        raw::XLogRegisterData(&raw const DATA, 1);
        pg_sys::XLogSetRecordFlags(pg_sys::XLOG_MARK_UNIMPORTANT as u8);
        let end = pg_sys::XLogInsert(pg_sys::RmgrIds::RM_XLOG_ID as u8, pg_sys::XLOG_NOOP as u8);
        pg_sys::XLogSetAsyncXactLSN(end);
        pg_sys::ProcLastRecPtr..end
    }
}
