//! Starts the follower, from the sampler, whenever a published version may exist.

use crate::pg::report::Report;
use crate::pg::worker::Supervised;
use crate::pg::{notice, process};
use crate::settings;
use crate::shmem::Segment;
use std::ffi::CString;
use std::sync::atomic::Ordering::SeqCst;
use traffic_control_core::base::time::{MILLISECOND, Nanos, SECOND};
use traffic_control_core::policy::Policy;

/// How often a standby that has no follower listens for a first version.
const LISTEN_EVERY: Nanos = 200 * MILLISECOND;
/// The least time between two attempts to start the follower; shorter if a version is new.
const RETRY: Nanos = SECOND;
const RETRY_FOR_NEWS: Nanos = 100 * MILLISECOND;
const NO_SLOT: &str =
    "no background worker is free to follow what is published; raise max_worker_processes";

pub struct FollowerSupervisor {
    follower: Supervised,
    is_on_standby: bool,
    database: CString,
    logged: String,
}

impl FollowerSupervisor {
    pub fn new() -> Self {
        notice::listen();
        let (database, logged) = Default::default();
        Self {
            follower: Supervised::not_started(Nanos::MIN),
            is_on_standby: true,
            database,
            logged,
        }
    }

    /// Returns when to call again, if nothing wakes the sampler before.
    pub fn tend(&mut self, segment: &Segment, policy: &Policy, now: Nanos) -> Option<Nanos> {
        let (shared, follower) = (&segment.workers.publishing, &mut self.follower);
        // This runs once more after a promotion, for the last commits that were replayed.
        if self.is_on_standby {
            self.is_on_standby = process::on_standby();
            shared.has_news.fetch_or(notice::take(), SeqCst);
        }
        // At the start, or if `policy_database` has changed, the table may exist already.
        if std::mem::replace(&mut self.database, settings::policy_database()) != self.database {
            shared.has_nothing_to_follow.store(false, SeqCst);
            *follower = Supervised::not_started(Nanos::MIN);
        }
        if follower.has_exited() {
            follower.stop();
        }
        let has_news = shared.has_news.load(SeqCst);
        let is_needed = has_news || !shared.has_nothing_to_follow.load(SeqCst);
        let pause = if has_news { RETRY_FOR_NEWS } else { RETRY };
        if is_needed && follower.may_retry(pause, now) {
            shared.has_nothing_to_follow.store(false, SeqCst);
            let (name, generation) =
                ("traffic_control follower", segment.workers.generation.load(SeqCst));
            *follower =
                Supervised::start(name, "traffic_control_follower", generation as usize, now);
            if !follower.had_slot && (has_news || policy.published_version.is_some()) {
                shared.trouble.store(NO_SLOT);
            }
        }
        if std::mem::replace(&mut self.logged, shared.trouble.load()) != self.logged
            && !self.logged.is_empty()
        {
            Report::note(&self.logged).log();
        }
        let retry_at = is_needed.then_some(follower.tried_at + pause);
        let listen_at = self.is_on_standby.then_some(now + LISTEN_EVERY);
        retry_at.into_iter().chain(listen_at).min().filter(|_| !follower.is_started())
    }
}
