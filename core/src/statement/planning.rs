//! The work on a statement before it is admitted. It is timed, and governed if it lasts.

use super::{Backend, Connection, Next, Phase};
use crate::base::time::Nanos;
use crate::guards::{GuardSet, Stage};
use crate::measure::description::Identity;
use crate::measure::resources::Resource;
use std::sync::atomic::Ordering::Relaxed;

impl<B: Backend, G: GuardSet> Connection<B, G> {
    /// A Parse message has been analysed, which took this long.
    #[inline]
    pub fn parsed(&mut self, took: Nanos) {
        self.preparing.intake = took;
    }

    /// For an idle connection that is governed. [`Self::end_planning`] must follow.
    #[inline(always)]
    pub fn begin_planning(&mut self, source: B::Source, identity: Identity) -> Next {
        debug_assert_eq!(self.phase, Phase::Idle);
        let (now, current) = (self.server.backend.now(), &mut self.current);
        (current.description.source, current.description.identity) = (source, identity);
        (self.phase, current.started) = (Phase::Planning, now);
        self.server.me.since.store(now, Relaxed);
        if identity.query_id != self.long_planning || identity.query_id == 0 {
            return Next::Run;
        }
        std::hint::cold_path();
        self.progress.is_expected_to_be_long = true;
        self.govern(true, true, now)
    }

    #[inline(always)]
    pub fn end_planning(&mut self) {
        if self.phase.stage() == Stage::Planning {
            self.seen = self.server.backend.now();
            if self.progress.has_begun {
                self.end_long_planning(self.seen);
            }
            self.preparing.wall += self.seen - self.current.started;
            self.phase = Phase::Idle;
            self.server.me.since.store(0, Relaxed);
        }
    }

    /// Long planning stays charged, whatever the gate goes on to say.
    #[cold]
    fn end_long_planning(&mut self, now: Nanos) {
        if self.has_had_checkpoint() {
            self.end_pause(now);
            self.charge_so_far(now);
            self.stop_checkpoints(now);
        }
        let is_long =
            self.progress.used[Resource::Cpu] >= self.server.policy.settings.long_statement;
        let query_id = self.current.description.identity.query_id;
        self.long_planning = if is_long && self.needs.long_statements { query_id } else { 0 };
        (self.progress.is_expected_to_be_long, self.long_plan_cost) = (false, -1.0);
    }

    /// For a statement that was planned and will not run.
    #[inline]
    pub(super) fn forget_planning(&mut self) {
        self.preparing.wall = 0;
        if self.progress.has_begun && matches!(self.phase, Phase::Idle) {
            std::hint::cold_path();
            self.progress = Default::default();
        }
    }
}
