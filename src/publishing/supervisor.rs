//! The sampler's part: it starts the follower whenever there may be something to follow.

use crate::pg::report::Report;
use crate::pg::worker::Handle;
use crate::pg::{notice, process};
use crate::settings;
use crate::shmem::{Publishing, Segment};
use std::ffi::CString;
use std::sync::atomic::Ordering::SeqCst;
use traffic_control_core::policy::Policy;
use traffic_control_core::time::{MILLISECOND, Nanos, SECOND};

/// How often a standby that has no follower listens for a first version.
const LISTEN_EVERY: Nanos = 200 * MILLISECOND;
/// The least time between two attempts to start it, without news and with.
const RETRY: Nanos = SECOND;
const RETRY_FOR_NEWS: Nanos = 100 * MILLISECOND;

pub struct Supervisor {
    segment: &'static Segment,
    shared: &'static Publishing,
    follower: Option<Handle>,
    tried_at: Nanos,
    is_on_standby: bool,
    database: CString,
    logged: String,
}

impl Supervisor {
    pub fn new(segment: &'static Segment) -> Self {
        let shared = &segment.workers.publishing;
        notice::listen();
        let (tried_at, (database, logged)) = (Nanos::MIN, Default::default());
        Self { segment, shared, follower: None, tried_at, is_on_standby: true, database, logged }
    }

    /// Returns when to call again, if nothing wakes the sampler before.
    pub fn tend(&mut self, policy: &Policy, now: Nanos) -> Option<Nanos> {
        // Once more after a promotion, for the last commits that were replayed.
        if self.is_on_standby {
            self.is_on_standby = process::on_standby();
            self.shared.has_news.fetch_or(notice::take(), SeqCst);
        }
        // At the start, or after a reload: the table may be there already.
        let database = settings::policy_database();
        if std::mem::replace(&mut self.database, database) != self.database {
            self.shared.has_nothing_to_follow.store(false, SeqCst);
            (self.follower, self.tried_at) = (None, Nanos::MIN);
        }
        self.follower.take_if(|follower| follower.has_stopped());
        let retry_at = if self.follower.is_none() { self.start_if_due(policy, now) } else { None };
        self.log_trouble();
        let listens = self.is_on_standby && self.follower.is_none();
        retry_at.into_iter().chain(listens.then_some(now + LISTEN_EVERY)).min()
    }

    fn start_if_due(&mut self, policy: &Policy, now: Nanos) -> Option<Nanos> {
        let has_news = self.shared.has_news.load(SeqCst);
        if !has_news && self.shared.has_nothing_to_follow.load(SeqCst) {
            return None;
        }
        let pause = if has_news { RETRY_FOR_NEWS } else { RETRY };
        if now >= self.tried_at + pause {
            self.tried_at = now;
            self.shared.has_nothing_to_follow.store(false, SeqCst);
            let generation = self.segment.workers.generation.load(SeqCst) as usize;
            self.follower =
                Handle::start("traffic_control follower", "traffic_control_follower", generation);
            if self.follower.is_none() && (has_news || policy.published_version.is_some()) {
                self.shared.trouble.store(
                    "no background worker is free to follow what is published; raise max_worker_processes",
                );
            }
        }
        self.follower.is_none().then_some(self.tried_at + pause)
    }

    fn log_trouble(&mut self) {
        let trouble = self.shared.trouble.load();
        if trouble != self.logged && !trouble.is_empty() {
            Report::note(&trouble).log();
        }
        self.logged = trouble;
    }
}
