//! The work on a statement before it is admitted. It is timed, and governed if it lasts.

use super::{Backend, Connection, Identity, Next, Phase};
use crate::resources::Resource;
use crate::time::Nanos;
use std::sync::atomic::Ordering::Relaxed;

impl<B: Backend> Connection<B> {
    /// A Parse message has been analysed, which took this long.
    #[inline]
    pub fn parsed(&mut self, took: Nanos) {
        self.preparing.intake = took;
    }

    /// For an idle connection that is governed. [`Self::end_planning`] must follow.
    #[inline(always)]
    pub fn begin_planning(&mut self, source: B::Source, identity: Identity) -> Next {
        let (now, statement) = (self.server.backend.now(), &mut self.statement);
        (statement.description.source, statement.description.identity) = (source, identity);
        (self.phase, statement.started) = (Phase::Planning, now);
        self.server.me.since.store(now, Relaxed);
        if identity.query_id != self.long_planning || identity.query_id == 0 {
            return Next::Run;
        }
        std::hint::cold_path();
        self.progress.is_long = true;
        self.govern(true, true, now)
    }

    #[inline(always)]
    pub fn end_planning(&mut self) {
        if matches!(self.phase, Phase::Planning) {
            self.seen = self.server.backend.now();
            if self.progress.has_begun {
                self.end_long_planning(self.seen);
            }
            self.preparing.wall += self.seen - self.statement.started;
            self.phase = Phase::Idle;
            self.server.me.since.store(0, Relaxed);
        }
    }

    /// It stays charged, whatever the gate goes on to say.
    #[cold]
    fn end_long_planning(&mut self, now: Nanos) {
        if self.is_followed() {
            self.end_pause(now);
            self.charge_so_far(now);
            self.stop_following(now);
        }
        let is_long =
            self.progress.used[Resource::Cpu] >= self.server.policy.settings.long_statement;
        let query_id = self.statement.description.identity.query_id;
        self.long_planning = if is_long && self.has_turns { query_id } else { 0 };
        (self.progress.is_long, self.long_plan_cost) = (false, -1.0);
    }
}
