//! `replication_lag`, from the positions of the WAL's end and of those who replay it.
//!
//! An age counts from the first sample that saw the change, so it can be one interval short. Unlike
//! `pg_stat_replication.replay_lag`, it grows while replay stands still. Age alone reacts late: if a
//! standby replays six times slower than a job writes, stopping at 2 s of lag ends in 12 s. So the
//! time that the backlog needs is projected too.

use super::Lsn;
use super::board::Reading;
use super::replay_rate::ReplayRate;
use super::wal_history::WalHistory;
use crate::base::time::{MILLISECOND, Nanos, SECOND, as_millis};

/// How long lag is unknown after a standby left while behind, unless it returns.
pub const MISSED_FOR: Nanos = 30 * SECOND;
/// Less lag than this may be the network's round trip, and says nothing about the standby.
const IN_FLIGHT: Nanos = 200 * MILLISECOND;

/// A standby at one moment.
#[derive(Clone, Debug)]
pub struct Standby {
    /// Tells connections apart, as names may repeat.
    pub pid: i32,
    pub name: String,
    pub replayed: Lsn,
    /// Postgres's rougher idea of the lag. It is used only for WAL from before our first sample.
    pub rough_lag: Nanos,
}

#[derive(Debug, PartialEq)]
pub struct Lag {
    /// The worst among the connected standbys.
    pub reading: Reading,
    /// A standby that left while behind, and whose lag may be worse.
    pub missing: Option<String>,
    /// A standby is behind, and no new WAL will make it report.
    pub needs_heartbeat: bool,
}

struct LaggingStandby {
    standby: Standby,
    age: Nanos,
    /// Present while it is busy.
    rate: Option<ReplayRate>,
}

#[derive(Default)]
pub struct LagTracker {
    history: WalHistory,
    followers: Vec<LaggingStandby>,
    /// Names, and when they left.
    missing: Vec<(String, Nanos)>,
}

impl LagTracker {
    pub fn sample(
        &mut self,
        head: Lsn,
        mut standbys: Vec<Standby>,
        ignored: &[String],
        now: Nanos,
    ) -> Lag {
        let is_quiet = self.history.head() == Some(head);
        self.history.record(head, now);
        standbys.retain(|standby| !ignored.contains(&standby.name));
        self.note_comings_and_goings(&standbys, now);
        (self.missing).retain(|(name, left)| now - left < MISSED_FOR && !ignored.contains(name));

        let mut before = std::mem::take(&mut self.followers);
        for standby in standbys {
            let known = before.iter_mut().find(|it| it.standby.pid == standby.pid);
            let rate = known.and_then(|follower| follower.rate.take());
            self.followers.push(self.follow(standby, rate, now));
        }

        let age = self.followers.iter().map(|it| it.age).max().unwrap_or(0);
        let needed = self.followers.iter().filter_map(|follower| {
            let backlog = head.saturating_sub(follower.standby.replayed);
            follower.rate.as_ref()?.time_to_replay(backlog)
        });
        Lag {
            reading: Reading {
                value: as_millis(age),
                projected: as_millis(needed.fold(age, Nanos::max)),
            },
            missing: self.missing.first().map(|(name, _)| name.clone()),
            needs_heartbeat: is_quiet && age > 0,
        }
    }

    fn follow(&self, standby: Standby, rate: Option<ReplayRate>, now: Nanos) -> LaggingStandby {
        let mut age = self.history.age_after(standby.replayed, now);
        if age > 0 && self.history.starts_after(standby.replayed) {
            age = age.max(standby.rough_lag);
        }
        let rate = (age >= IN_FLIGHT).then(|| {
            let mut rate = rate.unwrap_or_else(|| ReplayRate::starting_at(standby.replayed, now));
            rate.observe(standby.replayed, now);
            rate
        });
        LaggingStandby { standby, age, rate }
    }

    fn note_comings_and_goings(&mut self, standbys: &[Standby], now: Nanos) {
        for LaggingStandby { standby, age, .. } in &self.followers {
            if *age >= IN_FLIGHT && standbys.iter().all(|it| it.pid != standby.pid) {
                self.missing.push((standby.name.clone(), now));
            }
        }
        for standby in standbys {
            let is_new = (self.followers.iter()).all(|it| it.standby.pid != standby.pid);
            let missed = (self.missing.iter()).position(|(name, _)| *name == standby.name);
            if let Some(at) = missed.filter(|_| is_new) {
                self.missing.remove(at);
            }
        }
    }
}
