//! Checkpoints: a statement that lasts is charged as it goes, and follows the policy in force.

use super::{Alarm, Backend, Connection, Fault, Next, Server};
use crate::base::ids::BudgetId;
use crate::base::time::{MILLISECOND, Nanos, SECOND};
use crate::budgets::gate::ProbeLimit;
use crate::decisions::{Notice, SqlState, Verb};
use crate::guards::{GuardSet, Stage};
use crate::measure::activity::State;
use crate::measure::resources::{Resource, Use};
use crate::policy::config::{Measure, Mode};
use std::sync::atomic::Ordering::Relaxed;

/// A checkpoint ignores a younger statement.
pub(super) const WORTH_A_CHECKPOINT: Nanos = 2 * MILLISECOND;
/// The longest that a statement which uses no CPU goes without a checkpoint, without and with a rate.
const LONGEST_GAP: Nanos = 500 * MILLISECOND;
const LONGEST_GAP_UNDER_A_RATE: Nanos = 10 * MILLISECOND;
/// `usage` hears of a running statement after this much CPU, or at half the longest gap.
const WORTH_ENTERING: Nanos = 100 * MILLISECOND;
/// A statement that still runs this long after its stop has caught the error.
const TIME_TO_STOP: Nanos = SECOND;

/// A statement from the first checkpoint in its planning or execution to its end.
#[derive(Default)]
pub(super) struct Progress {
    pub has_begun: bool,
    /// For the client to hear when the statement ends, since it may be in the middle of a row now.
    pub warning: Option<Box<Notice>>,
    /// The error to give in place of the cancel that is on its way, and when that was sent.
    pub stop: Option<(Box<Notice>, Nanos)>,
    /// What has been charged, and the part of that which `usage` has heard of.
    pub used: Use,
    pub entered: Use,
    entered_at: Nanos,
    checked_at: Nanos,
    client_checked_at: Nanos,
    pub is_expected_to_be_long: bool,
    pub paused: Nanos,
    pub pacing: super::pause::Pacing,
}

impl Progress {
    /// Tells the watch when the next checkpoint is due. Returns what `usage` should hear of now.
    fn report(&mut self, server: &Server<impl Backend>, gap: Nanos, now: Nanos) -> Option<Use> {
        server.me.activity.used.store(self.used);
        server.me.checkpoint_due.store(now + gap, Relaxed);
        self.checked_at = now;
        let news = self.used - self.entered;
        let is_due =
            news[Resource::Cpu] >= WORTH_ENTERING || now - self.entered_at >= LONGEST_GAP / 2;
        (news != Use::default() && is_due).then(|| {
            (self.entered, self.entered_at) = (self.used, now);
            news
        })
    }
}

impl<B: Backend, G: GuardSet> Connection<B, G> {
    /// Comes every few milliseconds of CPU, and when another process asks. Unless it is answered with
    /// `Run`, it comes again once the answer has been obeyed.
    pub fn checkpoint(&mut self, may_pause: bool) -> Next {
        if !self.phase.has_checkpoints() {
            return Next::Run;
        }
        let now = self.server.backend.now();
        if !self.has_had_checkpoint()
            && now - self.current.started < WORTH_A_CHECKPOINT
            && !self.server.backend.is_injected(Fault::Pauses)
        {
            return Next::Run;
        }
        let next = self.govern(may_pause, false, now);
        Fault::Checkpoint.panic_if_injected(&self.server.backend);
        next
    }

    /// Counts planning and execution apart.
    #[inline]
    pub(super) fn has_had_checkpoint(&self) -> bool {
        self.server.me.activity.statement.load(Relaxed) == self.server.me.since.load(Relaxed)
            && self.progress.has_begun
    }

    /// A full checkpoint. `is_starting` if the statement has done nothing yet.
    pub(super) fn govern(&mut self, may_pause: bool, is_starting: bool, now: Nanos) -> Next {
        debug_assert!(self.phase.has_checkpoints(), "a checkpoint while {:?}", self.phase);
        if !self.has_had_checkpoint() {
            self.start_checkpoints(now);
        }
        let is_paused = self.phase.pause().is_some();
        let has_used_more =
            !is_starting && (!is_paused || self.billing.has_news_of_workers(self.server.me));
        let used = if has_used_more { self.charge_so_far(now) } else { Use::default() };
        let expiry = self.current.claims().matches().valid_until();
        if self.server.has_newer_policy()
            || expiry.is_some_and(|it| self.server.shared.host.date() >= it)
        {
            self.reapply_policy(now);
        }

        // A stop for memory or temporary files lasts until they are given back.
        let was_caught = |(error, at): &(Box<Notice>, Nanos)| {
            !matches!(error.code, SqlState::OutOfMemory | SqlState::LimitExceeded)
                && now - at >= TIME_TO_STOP
        };
        if may_pause && self.progress.stop.as_ref().is_some_and(was_caught) {
            self.withdraw_stop();
        }

        let (server, claims) = (&self.server, self.current.claims());
        let is_urgent = claims.has_rate && !is_paused;
        if is_urgent && now - self.current.started >= WORTH_A_CHECKPOINT {
            server.shared.watch.ask_for_close_looks(server.shared.host);
        }
        let gap = match (used[Resource::Wal], used[Resource::Read]) {
            _ if !is_urgent => LONGEST_GAP,
            // Each prod may cut a nap short, so they get rarer while nothing counts towards a rate.
            (0, 0) if !is_starting => 2 * (now - self.progress.checked_at).min(LONGEST_GAP / 2),
            _ => 0,
        };
        if let Some(news) = self.progress.report(server, gap.max(LONGEST_GAP_UNDER_A_RATE), now) {
            self.billing.write_usage(server.shared, &self.current, news.load_of(0), true, now);
        }
        // A query that nobody will read must not keep others from its slot.
        if now - self.progress.client_checked_at >= LONGEST_GAP / 2
            && self.phase.stage() == Stage::Running
            && claims.limits_concurrency
        {
            self.progress.client_checked_at = now;
            server.backend.end_if_abandoned_read(self.current.description.portal);
        }
        self.pause_or_run(may_pause, (!is_starting).then_some(used), now)
    }

    fn start_checkpoints(&mut self, now: Nanos) {
        if !std::mem::replace(&mut self.progress.has_begun, true) {
            (self.progress.entered_at, self.progress.client_checked_at) = (now, now);
        }
        let current = &mut self.current;
        current.may_defer = false;
        if self.phase.stage() == Stage::Planning {
            let message = self.server.backend.message_arrived().max(self.billing.ended_at);
            current.before = self.preparing;
            current.before.intake += (current.started - message).max(0);
            (current.cursor, current.may_stop) = (None, true);
            current.classifier.set_tables(Default::default());
            current.classify(&self.server);
            self.grant.clear();
            self.open_accounts(&[], now);
        }
        self.show(State::Running, "");
        self.server.update_ticking(self.is_governed);
    }

    /// Gives the statement the accounts of its claims. Planning takes no slot, as it may yet be refused.
    fn open_accounts(&mut self, warned: &[BudgetId], now: Nanos) {
        let gate = self.server.gate();
        gate.resume(self.current.claims(), warned, &mut self.grant, now);
        if self.phase.stage() == Stage::Planning {
            gate.release(&mut self.grant);
        }
        if !self.current.may_stop {
            self.grant.cutoffs = [None; 2];
        }
        if self.phase.pause().is_none() {
            self.arm_cutoffs();
        }
    }

    /// For a new policy, or a rule that has expired. The statement is never refused for it.
    fn reapply_policy(&mut self, now: Nanos) {
        let probe = ProbeLimit::of(&self.grant, &self.server.policy);
        let mut old = std::mem::take(&mut self.grant);
        let mut facts = self.current.facts().clone();
        if self.current.description.identity.tables == 0 && self.current.cursor.is_none() {
            facts.tables = Default::default();
        }
        self.take_up_policy();
        if self.server.policy.settings.enabled {
            self.current.classify_by_facts(&self.server, &facts);
            probe.inspect(|probe| probe.resume(&self.server.policy, &mut self.grant));
        }
        self.grant.is_probe = old.is_probe;
        self.server.backend.set_alarm(Alarm::Never);
        let warned: Vec<_> = old.holds.iter().filter_map(|it| it.account.warned_by()).collect();
        self.open_accounts(&warned, now);
        for hold in &mut self.grant.holds {
            let same = old.holds.iter_mut().find(|it| it.account == hold.account);
            hold.reserved = same.map_or(0, |it| std::mem::take(&mut it.reserved));
        }
        self.server.gate().revoke(&mut old);
        self.progress.pacing.paced_until = now;
        self.current.show(&self.server, self.is_governed);
    }

    /// Charges what has been used since the last time.
    pub(super) fn charge_so_far(&mut self, now: Nanos) -> Use {
        let elapsed = self.current.elapsed(self.phase.pause().map_or(now, |it| it.since));
        let mut used = self.billing.flush(&self.server, 0, now);
        if self.progress.used == Use::default() {
            // The first reading also has whatever the backend did before the statement.
            used[Resource::Cpu] = used[Resource::Cpu].min(elapsed.most_cpu());
        }
        used[Resource::Wall] = elapsed.wall - self.progress.used[Resource::Wall];
        used += self.billing.read_workers(self.server.me);
        self.progress.used += used;
        let charge = |account: &_, overrun| self.server.charge(account, overrun, now);
        self.server.gate().charge_running(&mut self.grant, used, charge);
        used
    }

    pub(super) fn show(&mut self, state: State, reason: &str) {
        let activity = &self.server.me.activity;
        activity.set_state(state, reason);
        activity.used.store(self.progress.used);
        activity.paused.store(self.progress.paused, Relaxed);
        self.current.show(&self.server, self.is_governed);
    }

    /// Sets the alarm for `cancel_after` and probes, by what the statement has used so far.
    #[inline(never)]
    pub(super) fn arm_cutoffs(&self) {
        let [cpu, wall] = self.grant.cutoffs;
        if cpu.is_some() || wall.is_some() {
            let earlier = self.cursors.used_by(self.current.cursor);
            let deadline = wall.map(|it| self.current.deadline(it.after - earlier.wall));
            let cpu_left = cpu.map(|it| it.after - earlier.cpu - self.progress.used[Resource::Cpu]);
            self.server.backend.set_alarm(Alarm::At { deadline, cpu_left });
        }
    }

    /// For a statement that has caught its stop, and may go on.
    pub(super) fn withdraw_stop(&mut self) {
        self.progress.stop = None;
        self.server.backend.set_alarm(Alarm::Never);
        self.arm_cutoffs();
    }

    /// The error for the running statement, which the alarm has cancelled by this measure.
    pub fn cut_off(&mut self, measure: Measure) -> Next {
        if let Some((error, _)) = self.progress.stop.take() {
            return Next::Tell(error);
        }
        self.grant.cutoffs[measure as usize].map_or(Next::Run, |cutoff| {
            let ran = self.current.elapsed(self.server.backend.now()).wall;
            let verb = if cutoff.probed.is_some() { Verb::Refuse } else { Verb::Stop };
            self.current.tell(
                &self.server,
                cutoff.objection(&self.server.policy, ran),
                Mode::Enforce,
                verb,
            )
        })
    }

    /// At the end of planning or of the statement.
    pub(super) fn stop_checkpoints(&mut self, now: Nanos) {
        self.end_pause(now);
        self.server.backend.set_alarm(Alarm::Never);
        self.guards.each(|guard| guard.after_checkpoints(self.server.shared, self.server.process));
        self.server.me.activity.statement.store(0, Relaxed);
        self.server.update_ticking(self.is_governed);
    }
}
