//! Reads WAL positions for `replication_lag`, and writes the heartbeat.

use crate::pg::backends::BackendStatus;
use crate::pg::{clock, process, wal};
use pgrx::pg_sys::{self, BackendType};
use std::cell::LazyCell;
use traffic_control_core::base::time::{MICROSECOND, describe};
use traffic_control_core::measure::health::board::HealthBoard;
use traffic_control_core::measure::health::heartbeat::Heartbeats;
use traffic_control_core::measure::health::lag::{LagTracker, MISSED_FOR, Standby};
use traffic_control_core::policy::Metric;
use traffic_control_core::policy::config::BuiltinMetric;

const METRIC: Metric = Metric::Builtin(BuiltinMetric::ReplicationLag);

#[derive(Default)]
pub struct Replication {
    own: LagTracker,
    standbys: LagTracker,
    heartbeats: Heartbeats,
}

impl Replication {
    pub fn sample(
        &mut self,
        board: &HealthBoard,
        backends: &LazyCell<Vec<BackendStatus>>,
        ignored: &[String],
    ) {
        match process::on_standby() {
            true => self.sample_own(board, backends),
            false => self.sample_standbys(board, backends, ignored),
        }
    }

    fn sample_standbys(
        &mut self,
        board: &HealthBoard,
        backends: &LazyCell<Vec<BackendStatus>>,
        ignored: &[String],
    ) {
        // WAL that is not flushed cannot be sent, and is no standby's fault.
        let (head, now) = (self.heartbeats.last_change(wal::flushed()), clock::now());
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
            self.heartbeats.note(wal::write_heartbeat());
        }
    }

    fn sample_own(&mut self, board: &HealthBoard, backends: &LazyCell<Vec<BackendStatus>>) {
        let now = clock::now();
        let Some((received, upstream)) = wal::received() else {
            self.own = LagTracker::default();
            let error = "this standby is not streaming from a primary";
            return board.post(METRIC, Err(error), now);
        };
        let (head, (replayed, last_commit)) = (received.max(upstream), wal::replayed());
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
fn standbys(backends: &LazyCell<Vec<BackendStatus>>) -> Vec<Standby> {
    let standby = |sender: wal::Sender| {
        let backend = (backends.iter()).find(|it| it.pid == sender.pid && !it.has_database)?;
        Some(Standby {
            pid: sender.pid,
            name: backend.application_name.clone(),
            replayed: sender.replayed,
            rough_lag: sender.replay_lag_micros.saturating_mul(MICROSECOND),
        })
    };
    wal::senders().filter(|sender| sender.replayed != 0).filter_map(standby).collect()
}
