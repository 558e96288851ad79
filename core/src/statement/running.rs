//! Checkpoints: a statement that lasts is charged as it goes, and follows the policy in force.

use super::pause::Pauses;
use super::{Backend, Connection, Fault, Next, Notice, Phase, Severity};
use crate::config::Measure;
use crate::gate::ProbeLimit;
use crate::resources::{Resource, Use};
use crate::shared::activity::State;
use crate::shared::events;
use crate::time::{MILLISECOND, Nanos, SECOND};
use std::sync::atomic::Ordering::{Relaxed, Release};

/// A checkpoint ignores a younger statement, and does no more than make way this soon after another.
pub(super) const WORTH_FOLLOWING: Nanos = 2 * MILLISECOND;
/// The longest that a statement which uses no CPU goes without a checkpoint, without and with a rate.
const LONGEST_GAP: Nanos = 500 * MILLISECOND;
const LONGEST_GAP_UNDER_A_RATE: Nanos = 10 * MILLISECOND;
/// `usage` hears of a running statement after this much CPU, or at the longest gap.
const WORTH_ENTERING: Nanos = 100 * MILLISECOND;
/// A statement that still runs this long after its stop has caught the error.
const TIME_TO_STOP: Nanos = SECOND;

/// A statement from the first checkpoint in its planning or execution to its end.
#[derive(Default)]
pub(super) struct Progress {
    pub has_begun: bool,
    /// What has been charged, and the part of that which `usage` has heard of.
    pub used: Use,
    pub entered: Use,
    entered_at: Nanos,
    checked_at: Nanos,
    client_checked_at: Nanos,
    /// It is expected to be long, whatever it has used.
    pub is_long: bool,
    pub pauses: Pauses,
    pub holdings: super::holding::Holdings,
    /// For the client to hear when it ends, since it may be in the middle of a row now.
    pub warning: Option<Box<Notice>>,
    /// The error to give in place of the cancel that is on its way.
    pub stop: Option<Box<Notice>>,
    /// Not for memory and temporary files, whose stop lasts until they are given back.
    stop_lapses_at: Option<Nanos>,
}

impl<B: Backend> Connection<B> {
    /// Comes every few milliseconds of CPU, and when another process asks. While it is answered with
    /// `Sleep`, it comes again after the sleep.
    pub fn checkpoint(&mut self, may_pause: bool) -> Next {
        if !matches!(self.phase, Phase::Planning | Phase::Running) {
            return Next::Run;
        }
        let now = self.server.backend.now();
        if !self.is_followed() {
            if now - self.statement.started < WORTH_FOLLOWING
                && !self.server.backend.forces_pauses()
            {
                return Next::Run;
            }
        } else if now - self.progress.checked_at < WORTH_FOLLOWING
            && may_pause
            && self.turn.make_way(&self.server.backend)
        {
            return Next::Run;
        }
        let next = self.govern(may_pause, false, now);
        self.server.backend.fail_if_told(Fault::Checkpoint);
        next
    }

    /// Whether this phase of the statement has had a checkpoint.
    #[inline]
    pub(super) fn is_followed(&self) -> bool {
        self.server.me.activity.statement.load(Relaxed) == self.server.me.since.load(Relaxed)
            && self.progress.has_begun
    }

    pub(super) fn govern(&mut self, may_pause: bool, is_starting: bool, now: Nanos) -> Next {
        if !self.is_followed() {
            self.follow(now);
        }
        let is_paused = self.progress.pauses.is_paused();
        let has_news = is_paused && self.server.me.workers.load() != self.marks.workers;
        let used = match is_starting || (is_paused && !has_news) {
            true => Use::default(),
            false => self.charge_so_far(now),
        };
        let expiry = self.classifier.claims().matches().valid_until();
        if self.server.has_newer_policy()
            || expiry.is_some_and(|it| self.server.backend.date() >= it)
        {
            self.take_hold_anew(now);
        }
        if may_pause && self.progress.stop_lapses_at.take_if(|&mut at| now >= at).is_some() {
            self.progress.stop = None;
            self.server.backend.disarm();
            self.arm_cutoffs();
        }
        self.report(used, is_starting, now);
        self.progress.checked_at = now;
        self.check_client(now);
        if !is_starting {
            self.answer_for_holdings();
        }
        self.pause_or_run(may_pause, (!is_starting).then_some(used), now)
    }

    fn follow(&mut self, now: Nanos) {
        if !std::mem::replace(&mut self.progress.has_begun, true) {
            (self.progress.entered_at, self.progress.client_checked_at) = (now, now);
        }
        self.statement.may_defer = false;
        if self.phase == Phase::Planning {
            self.statement.before = self.preparing;
            self.statement.before.intake += self.time_since_last_message();
            (self.statement.cursor, self.statement.may_pause) = (None, true);
            self.classifier.set_tables(Default::default());
            self.classify();
            self.grant.clear();
            self.hold(&[], now);
        }
        self.show(State::Running, "");
        self.update_ticking();
    }

    fn time_since_last_message(&self) -> Nanos {
        (self.statement.started - self.server.backend.message_arrived().max(self.ended_at)).max(0)
    }

    /// Gives the statement the accounts of its claims. Planning takes no slot, as it may yet be refused.
    fn hold(&mut self, warned: &[crate::policy::BudgetId], now: Nanos) {
        self.join_buckets();
        let gate = self.server.gate();
        gate.resume(self.classifier.claims(), warned, &mut self.grant, now);
        if self.phase == Phase::Planning {
            gate.release(&mut self.grant);
        }
        if !self.statement.may_pause {
            self.grant.cutoffs = [None; 2];
        }
        if !self.progress.pauses.is_paused() {
            self.arm_cutoffs();
        }
    }

    /// For a new policy, or a rule that has expired. The statement is never refused for it.
    fn take_hold_anew(&mut self, now: Nanos) {
        let probe = ProbeLimit::of(&self.grant, &self.server.policy);
        let mut old = std::mem::take(&mut self.grant);
        let mut facts = self.facts().clone();
        if self.statement.description.identity.tables == 0 && self.statement.cursor.is_none() {
            facts.tables = Default::default();
        }
        self.take_up_policy();
        if self.server.policy.settings.enabled {
            self.classifier.classify_by_facts(
                &self.server.policy,
                &facts,
                self.server.backend.date(),
            );
            probe.inspect(|probe| probe.resume(&self.server.policy, &mut self.grant));
        }
        self.grant.is_probe = old.is_probe;
        self.server.backend.disarm();
        let warned: Vec<_> = old.holds.iter().filter_map(|it| it.account.warned_by()).collect();
        self.hold(&warned, now);
        for hold in &mut self.grant.holds {
            let same = old.holds.iter_mut().find(|it| it.account == hold.account);
            hold.reserved = same.map_or(0, |it| std::mem::take(&mut it.reserved));
        }
        self.server.gate().revoke(&mut old);
        self.progress.pauses.paced_until = now;
        let activity = &self.server.me.activity;
        self.show(activity.state(), &activity.reason.load());
    }

    /// Charges what has been used since the last time.
    pub(super) fn charge_so_far(&mut self, now: Nanos) -> Use {
        let elapsed = self.elapsed(self.progress.pauses.since().unwrap_or(now));
        let mut used = self.flush(0, now);
        used[Resource::Cpu] = used[Resource::Cpu].min(self.most_cpu(elapsed));
        used[Resource::Wall] = elapsed.wall - self.progress.used[Resource::Wall];
        used += self.read_workers();
        self.progress.used += used;
        let charge = |account: &_, overrun| self.server.charge(account, overrun, now);
        self.server.gate().charge_running(&mut self.grant, used, charge);
        used
    }

    /// The first reading has whatever the backend did before the statement, too.
    fn most_cpu(&self, elapsed: super::meter::Elapsed) -> Nanos {
        if self.progress.used == Use::default() { elapsed.most_cpu() } else { Nanos::MAX }
    }

    /// Describes the statement to other processes.
    pub(super) fn show(&mut self, state: State, reason: &str) {
        self.facts();
        let (me, facts) = (self.server.me, &self.classifier.session().facts);
        let activity = &me.activity;
        activity.username.store(&facts.username);
        activity.database.store(&facts.database);
        activity.application_name.store(&facts.application_name);
        activity.tags.store(events::tags_as_json(&facts.tags).as_str());
        activity.query_id.store(facts.query_id.unwrap_or(0), Relaxed);
        activity.set_budgets(self.classifier.claims().buckets());
        activity.is_guarded.store(self.is_guarded(), Relaxed);
        activity.set_priority(self.priority());
        activity.set_state(state, reason);
        activity.used.store(self.progress.used);
        activity.paused.store(self.progress.pauses.total, Relaxed);
        me.policy_version.store(self.server.policy_version, Relaxed);
        me.checkpoint_due.store(Nanos::MAX, Relaxed);
        activity.statement.store(me.since.load(Relaxed), Release);
    }

    fn report(&mut self, used: Use, is_starting: bool, now: Nanos) {
        let (me, progress) = (self.server.me, &mut self.progress);
        me.activity.used.store(progress.used);
        let is_urgent = self.classifier.claims().has_rate && !progress.pauses.is_paused();
        let is_idle = !is_starting && used[Resource::Wal] == 0 && used[Resource::Read] == 0;
        // Each prod may cut a nap short, so they get rarer while nothing counts towards a rate.
        let idle_gap = if is_idle { 2 * (now - progress.checked_at).min(LONGEST_GAP) } else { 0 };
        let gap = if is_urgent {
            idle_gap.clamp(LONGEST_GAP_UNDER_A_RATE, LONGEST_GAP)
        } else {
            LONGEST_GAP
        };
        me.checkpoint_due.store(now + gap, Relaxed);
        if is_urgent && now - self.statement.started >= WORTH_FOLLOWING {
            self.server.shared.fixed.watch.needs_a_close_look(&self.server.backend);
        }
        let news = progress.used - progress.entered;
        if news != Use::default()
            && (news[Resource::Cpu] >= WORTH_ENTERING
                || now - progress.entered_at >= LONGEST_GAP / 2)
        {
            (progress.entered, progress.entered_at) = (progress.used, now);
            self.write_usage(news.load_of(0), true, now);
        }
    }

    /// A query that nobody will read must not keep others from its slot.
    fn check_client(&mut self, now: Nanos) {
        if now - self.progress.client_checked_at >= LONGEST_GAP / 2
            && self.phase == Phase::Running
            && self.classifier.claims().limits_concurrency
        {
            self.progress.client_checked_at = now;
            self.server.backend.end_if_abandoned_read(self.statement.description.portal);
        }
    }

    /// Sets the timer for `cancel_after` and probes, by what the statement has used so far.
    #[inline(never)]
    pub(super) fn arm_cutoffs(&self) {
        let [cpu, wall] = self.grant.cutoffs;
        if cpu.is_some() || wall.is_some() {
            let earlier = self.used_by_cursor();
            let deadline = wall.map(|it| self.deadline(it.after - earlier.by(Measure::Wall)));
            let used = earlier.by(Measure::Cpu) + self.progress.used[Resource::Cpu];
            self.server.backend.arm(deadline, cpu.map(|it| it.after - used));
        }
    }

    /// When the statement will have taken this long, planning included.
    #[inline(always)]
    pub(super) fn deadline(&self, after: Nanos) -> Nanos {
        self.statement.started + after - self.statement.before.wall
    }

    /// For a checkpoint: has the statement cancelled, and the client given this error for it.
    pub fn stop(&mut self, error: Next) {
        if let Next::Tell(notice) = error {
            let lapses_at = self.server.backend.now() + TIME_TO_STOP;
            self.progress.stop_lapses_at =
                (notice.severity == Severity::Cancel).then_some(lapses_at);
            self.progress.stop = Some(notice);
            self.end_pause(self.server.backend.now());
            self.server.backend.cancel();
        }
    }

    /// Gives up a pause and a turn, at the end of planning or of the statement.
    pub(super) fn stop_following(&mut self, now: Nanos) {
        self.end_pause(now);
        self.server.backend.disarm();
        self.turn.leave(&self.server.backend, self.server.shared, self.server.process);
        self.server.me.share_ticket(None);
        self.server.me.activity.statement.store(0, Relaxed);
        self.update_ticking();
    }
}
