//! A statement's side: when it checks the limits, and how it obeys a stop, a warning or a pause.

use super::choice::MATERIAL;
use super::{Finding, Holdable, Ledger, LimitCheck};
use crate::base::size::{Bytes, KILOBYTE, MEGABYTE};
use crate::base::time::{MILLISECOND, Nanos};
use crate::guards::{Client, Pause, Pausing, Stage, Tick};
use crate::policy::config::Mode;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const BETWEEN_CHECKS_IN_A_PAUSE: Nanos = 5 * MILLISECOND;
/// How often a large statement checks the limits without growing, since others may use up the room.
const BETWEEN_CHECKS_AT_REST: Nanos = 200 * MILLISECOND;
const BETWEEN_REPEATED_STOPS: Nanos = 90 * MILLISECOND;
/// The least and the most that a process grows between two checks.
const ALLOWANCE: (Bytes, Bytes) = (64 * KILOBYTE, 64 * MEGABYTE);

/// What a process has just measured.
#[derive(Clone, Copy)]
pub struct OwnSize {
    /// A figure that grows with its use, and what that was before the statement.
    pub now: Bytes,
    pub before: Bytes,
}

#[derive(Clone, Default)]
pub struct OwnStatement {
    pub since: Nanos,
    pub was_stopped: bool,
    has_warned: bool,
    is_planning: bool,
    /// It checks again once it is `allowance` above its lowest size since the last check.
    lowest: Option<Bytes>,
    allowance: Bytes,
    checked_at: Nanos,
    /// The policy under which it last checked.
    policy_version: u64,
    /// For the watch.
    repeated_at: Nanos,
}

impl OwnStatement {
    /// Whether the client's statement is the one whose planning was last measured.
    pub fn continues(&self, client: &Client) -> bool {
        client.me.since.load(Relaxed) == self.since
            || (self.is_planning
                && client.stage == Stage::Running
                && client.last_ended_at <= self.since)
    }

    /// At a checkpoint, before the process publishes its figures. Returns whether it must reset them.
    pub fn begin<R>(&mut self, ledger: &Ledger<R>, by: LimitCheck, continues: bool) -> bool {
        let (since, entry) =
            (by.of_leader().since.load(Relaxed), &ledger.entries[by.process as usize]);
        let is_new = since != self.since || since != entry.statement.load(Relaxed);
        if is_new {
            *self = Self { since, has_warned: continues && self.has_warned, ..Self::default() };
            entry.statement.store(0, Relaxed);
            entry.leader.store(by.leader, Relaxed);
            if self.has_warned {
                entry.warned.store(since, Release);
            }
        }
        is_new
    }

    /// For a leader that has published its figures.
    pub fn answer<R: Holdable>(
        &mut self,
        ledger: &Ledger<R>,
        size: OwnSize,
        client: &mut Client,
        pausing: &mut Pausing,
    ) {
        let (by, since) = (LimitCheck::by_client(client), self.since);
        let entry = &ledger.entries[by.process as usize];
        // A commit that stores a cursor WITH HOLD may be stopped, though it never pauses.
        entry.cannot_be_stopped.store(!client.may_stop && !client.is_cursor, Relaxed);
        entry.statement.store(since, Release);
        self.is_planning = client.stage == Stage::Planning;
        // The limit may have been lifted meanwhile.
        let in_force = |mode| {
            let overuse = entry.overuse.load();
            by.limits::<R>()
                .any(|it| (it.budget(), it.mode) == (overuse.budget, mode))
                .then_some(overuse)
        };
        let is_stopped = || entry.stopped_at(since).is_some();
        if is_stopped() && (in_force(Mode::Enforce).is_none() || self.has_freed_most(ledger, by)) {
            entry.stopped.store(0, Release);
            if std::mem::take(&mut self.was_stopped) {
                client.withdraw_stop();
            }
        }
        if !is_stopped() {
            self.check_if_due(ledger, size, by, pausing);
        }
        if let Some(overuse) = is_stopped().then(|| in_force(Mode::Enforce)).flatten() {
            match std::mem::replace(&mut self.was_stopped, true) && client.is_stopped {
                true => client.repeat_stop(),
                false => overuse.stop::<R>(client, Mode::Enforce),
            }
        } else if entry.warned.load(Acquire) == since
            && !std::mem::replace(&mut self.has_warned, true)
            && let Some(overuse) = in_force(Mode::Warn)
        {
            overuse.stop::<R>(client, Mode::Warn);
        }
    }

    /// Whether a parallel worker's leader is in the ledger, so that the worker may join it.
    pub fn has_leader<R>(ledger: &Ledger<R>, by: LimitCheck) -> bool {
        let since = by.of_leader().since.load(Relaxed);
        since != 0 && ledger.entries[by.leader as usize].statement.load(Acquire) == since
    }

    /// For a parallel worker that has published its figures, and for [`Self::answer`].
    pub fn check_if_due<R: Holdable>(
        &mut self,
        ledger: &Ledger<R>,
        size: OwnSize,
        by: LimitCheck,
        pausing: &mut Pausing,
    ) {
        ledger.entries[by.process as usize].statement.store(self.since, Release);
        let (version, taken) =
            (by.of_leader().policy_version.load(Relaxed), size.now - size.before);
        let lowest = self.lowest.unwrap_or(size.before).min(size.now);
        self.lowest = Some(lowest);
        let is_due = size.now - lowest > self.allowance
            || (version != self.policy_version && taken > 0)
            || (by.now - self.checked_at >= BETWEEN_CHECKS_AT_REST && taken >= MATERIAL);
        if !is_due {
            return;
        }
        (self.checked_at, self.policy_version) = (by.now, version);
        match ledger.check(by, by.limits::<R>()) {
            Finding::Enough(more) => {
                (self.lowest, self.allowance) =
                    (Some(size.now), more.clamp(ALLOWANCE.0, ALLOWANCE.1))
            }
            Finding::Short(limit) => pausing.ask_for(Pause {
                until: by.now + BETWEEN_CHECKS_IN_A_PAUSE,
                reason: limit.budget().map_or(R::GUARD.into(), |_| R::BUDGET_KEY).into(),
                budget: limit.budget(),
                includes_workers: true,
            }),
        }
    }

    /// A function has caught the stop. The statement may go on if it has given up most of what it held.
    fn has_freed_most<R: Holdable>(&self, ledger: &Ledger<R>, by: LimitCheck) -> bool {
        let held = ledger.entries[by.process as usize].overuse.load().held;
        self.was_stopped
            && ledger
                .statements(by.shared, by.now)
                .iter()
                .find(|it| it.leader == by.process)
                .is_none_or(|me| {
                    ledger.resource.give_back();
                    ledger.resource.measure(&[me]);
                    ledger.resource.size_of(me) <= held / 2
                })
    }

    /// For the watch: prods each statement that is still running after it was stopped.
    pub fn repeat_stops<R>(&mut self, ledger: &Ledger<R>, tick: &Tick) {
        if tick.now - self.repeated_at < BETWEEN_REPEATED_STOPS {
            return;
        }
        self.repeated_at = tick.now;
        for ((entry, process), id) in ledger.entries.iter().zip(tick.shared.processes).zip(0..) {
            let since = process.since.load(Relaxed);
            if since != 0 && entry.stopped_at(since).is_some() {
                tick.shared.host.prod(id);
            }
        }
    }
}
