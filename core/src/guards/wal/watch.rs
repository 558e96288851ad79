//! The guard's work in the sampler: it reads the gauge, reports the harm, and gets space back.

use super::kept::KeptWal;
use super::{WalGuard, WalServer, describe_space};
use crate::base::text::Text;
use crate::base::time::{Nanos, SECOND, UnixMicros};
use crate::decisions::harm::Harm;
use crate::guards::Tick;
use crate::layout::Shared;
use crate::policy::GuardName;
use crate::policy::config::Mode;
use std::sync::atomic::Ordering::Relaxed;

/// An episode ends when the room has not fallen for this long, unless writes are refused.
const CALM: Nanos = 10 * SECOND;
const BETWEEN_CHECKPOINTS: (Nanos, Nanos) = (SECOND, 64 * SECOND);

#[derive(Clone, Default)]
pub(super) struct WalEpisode {
    /// Zero between episodes.
    since: UnixMicros,
    reported_at: Nanos,
    /// The oldest segment when it last asked for a checkpoint, when that was, and how long it then waits.
    asked: (i64, Nanos, Nanos),
}

impl<S: WalServer> WalGuard<S> {
    pub(super) fn watch(&mut self, tick: &mut Tick) {
        let (settings, shared, now) = (&tick.policy.settings, tick.shared, tick.now);
        let mode = settings.protect.mode(GuardName::Wal);
        if mode == Mode::Off || !settings.enabled || shared.host.is_standby() {
            return self.set_alert(shared, false);
        }
        let (space, gap) = self.board.gauge.watch(&self.server, tick.policy, now);
        tick.again_by(now + gap);
        // On in good time, so that short writes watch the last stretch for themselves.
        self.set_alert(shared, space.is_full || space.room < space.reserve * 3 / 2);
        if !space.is_full && self.board.has_known_writers.swap(false, Relaxed) {
            self.board.known_writers.iter().for_each(|it| it.store(0, Relaxed));
        }
        if !space.is_full && (space.fell_at == 0 || now - space.fell_at >= CALM) {
            if std::mem::take(&mut self.episode).since != 0 {
                self.board.deeds.with(|it| *it = bytemuck::Zeroable::zeroed());
            }
        } else if now - self.episode.reported_at >= SECOND {
            let (kept, at) = (KeptWal::find(&self.server), shared.host.date());
            let since = if self.episode.since == 0 { at } else { self.episode.since };
            (self.episode.since, self.episode.reported_at) = (since, now);
            if mode == Mode::Enforce && space.is_full && kept.can_shrink {
                self.ask_for_checkpoint(kept.oldest_segment, now);
            }
            let deeds = self.board.deeds.with(|it| *it);
            let would = if mode == Mode::Enforce { "" } else { "would have " };
            let action = format!(
                "The wal guard {would}stopped {} and refused {} statements that write.",
                deeds.stopped, deeds.refused
            );
            let [summary, action, advice] =
                [describe_space(space, &kept), action, kept.advice()].map(|it| Text::new(&it));
            let harm = Harm {
                guard: GuardName::Wal,
                key: 0,
                summary,
                action,
                advice,
                culprit: deeds.culprit,
                since,
                at,
            };
            shared.decisions.harm.with(|it| it.report(&harm));
        }
    }

    fn set_alert(&self, shared: &Shared, is_on: bool) {
        if self.alert().load(Relaxed) != is_on {
            self.alert().store(is_on, Relaxed);
        }
        shared.header.set_alert(GuardName::Wal, is_on);
    }

    /// Only a checkpoint removes WAL, and Postgres starts none by itself while nothing is written.
    fn ask_for_checkpoint(&mut self, oldest_segment: i64, now: Nanos) {
        let (oldest_then, asked_at, wait) = self.episode.asked;
        let has_helped = oldest_segment != oldest_then;
        if has_helped || now - asked_at >= wait {
            let wait = if has_helped { BETWEEN_CHECKPOINTS.0 } else { 2 * wait };
            self.episode.asked =
                (oldest_segment, now, wait.clamp(BETWEEN_CHECKPOINTS.0, BETWEEN_CHECKPOINTS.1));
            self.server.start_checkpoint();
        }
    }
}
