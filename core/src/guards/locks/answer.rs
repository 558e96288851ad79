//! What a backend does when the timekeeper asks it about its locks.

use super::step_aside::{BlockingLimit, LimitBreach};
use super::{DdlChoice, LockWait, LocksGuard, Membership, Obstacle, Witnesses, limit_of};
use crate::base::time::{Nanos, describe};
use crate::decisions::Verb;
use crate::guards::{Client, Question, Stage};
use crate::measure::lock_waits::{OwnLockState, StepAsideState};
use crate::policy::config::Mode;

/// What has been done about one transaction so far.
#[derive(Clone, Default)]
pub(super) struct ActionsTaken {
    transaction: u32,
    is_exempt: bool,
    has_reported_mutex: bool,
    warned_by: Vec<Option<Membership>>,
    /// A stop within a savepoint may leave the lock held. The client then has time to roll back.
    spared_until: Nanos,
}

impl LocksGuard {
    /// Publishes what the transaction belongs to, and ends it if it is overdue and still in the way.
    pub(super) fn answer(&mut self, client: &mut Client, question: &Question) {
        let (own, shown) = (self.source.own_state(), self.transaction(client.process));
        let overdue = shown.take_overdue(own.session.transaction);
        if self.record.transaction != own.session.transaction {
            self.record =
                ActionsTaken { transaction: own.session.transaction, ..Default::default() };
        }
        let (is_idle, is_running) = (question.idle_for.is_some(), client.stage == Stage::Running);
        if is_running && question.is_policy_new && !question.has_bypass {
            // The checkpoint that follows takes up the policy, and the timekeeper asks again.
            return;
        }
        // An idle transaction is matched by its last statement only after a reload.
        if !question.has_bypass && (!is_idle || question.is_policy_new) {
            self.join(client.process, question.policy, question.matches, question.is_guess);
        }
        self.record.is_exempt |= is_idle && !client.is_guarded;
        let locking = (self.locking)().as_of(own.session.transaction, own.message_sent_at);
        let command = is_running.then_some(client.facts.command);
        let name = (&*client.facts.username, &*client.facts.application_name);
        let (running, own_statements) = (locking.running(name), locking.fingerprints(name));
        let stamp = own.session.stamp(question.policy_version);
        shown.answer(
            stamp,
            own.runs_a_query(command),
            running.filter(|_| command == Some("SELECT")),
        );

        if own.waits_for_a_table {
            let by_guard = overdue.iter().find(|(by, _)| by.is_none());
            if let Some(&(_, lasted)) =
                by_guard.filter(|_| own.step_aside == StepAsideState::Unforeseen)
            {
                self.report_unforeseen(client, lasted);
            }
            return;
        }
        let is_open = matches!(client.stage, Stage::Planning | Stage::Running);
        let may_stop =
            is_open && client.has_had_checkpoint && !own.is_committing && !question.is_policy_new;
        if (is_idle || may_stop) && !question.has_bypass {
            let breach = |(by, lasted)| self.breach(client, question, &own, by, lasted);
            let breaches = overdue.into_iter().filter_map(breach).collect();
            self.act_on(client, question, breaches, &own_statements);
        }
    }

    /// `None` if the transaction is spared, or not past the limit after all.
    fn breach(
        &self,
        client: &Client,
        question: &Question,
        own: &OwnLockState,
        bucket: Option<Membership>,
        mut blocked_for: Nanos,
    ) -> Option<LimitBreach> {
        let (mode, max_blocking) = limit_of(bucket, client.policy)?;
        if bucket.is_none() {
            let is_spared = self.record.is_exempt || own.has_turned_idle_timeout_off;
            let idle_for = question.idle_for.filter(|_| !is_spared)?;
            blocked_for = blocked_for.min(idle_for).min(client.now - client.last_ended_at);
        }
        let was_dealt_with = match mode {
            Mode::Enforce => client.now < self.record.spared_until,
            Mode::Warn | Mode::Off => self.record.warned_by.contains(&bucket),
        };
        let limit = BlockingLimit { bucket, max_blocking, mode };
        (blocked_for >= max_blocking && !was_dealt_with)
            .then_some(LimitBreach { limit, blocked_for })
    }

    /// Acts on the first breach that a fresh look at the locks confirms, enforced ones first.
    fn act_on(
        &mut self,
        client: &mut Client,
        question: &Question,
        mut breaches: Vec<LimitBreach>,
        own_statements: &[u64],
    ) {
        if breaches.is_empty() {
            return;
        }
        breaches.sort_by_key(|it| !it.limit.is_enforced());
        let (waits, me) = (self.source.waits(0), client.process);
        let (transactions, policy_version) = (self.transactions, question.policy_version);
        let witnesses = Witnesses { transactions, policy_version, presume: false };
        let confirmed = |except: &[u64]| {
            let mut blockers = waits.blockers_in_budgets(witnesses);
            blockers.extend(waits.blockers_of_queries(witnesses, except));
            blockers.retain(|it| it.holder.session.process == me);
            breaches.iter().find_map(|&breach| {
                Some((breach, blockers.iter().find(|it| it.bucket == breach.limit.bucket)?.waiter))
            })
        };
        if let Some((breach, waiter)) = confirmed(own_statements) {
            let verb = if question.idle_for.is_some() { Verb::Close } else { Verb::Stop };
            self.end_blocking(client, breach, waiter, verb);
        } else if let Some((breach, waiter)) = confirmed(&[])
            && !std::mem::replace(&mut self.record.has_reported_mutex, true)
        {
            let detail = format!(
                "It was idle in a transaction for {}, but its waiters, such as process {waiter}, all \
                 run its own locking statement, as the same user and application.",
                describe(breach.blocked_for)
            );
            let hint = "Its lock may be a mutex. If it is not, end the session.";
            let report =
                self.decision(client, breach.limit, Verb::Report, waiter, breach.blocked_for);
            client.decide(report.saying("spared this connection").explained(detail, hint));
        }
    }

    fn end_blocking(&mut self, client: &mut Client, breach: LimitBreach, waiter: i32, verb: Verb) {
        let LimitBreach { limit, blocked_for } = breach;
        match limit.is_enforced() {
            true => self.record.spared_until = client.now + limit.max_blocking,
            false => self.record.warned_by.push(limit.bucket),
        }
        let mut decision = self.decision(client, limit, verb, waiter, blocked_for);
        if limit.bucket.is_none() {
            let detail = format!(
                "It was idle in a transaction for {}, and kept others, such as process {waiter}, \
                 waiting for a lock; blocker_timeout is {}.",
                describe(blocked_for),
                describe(limit.max_blocking)
            );
            let hint = "End a transaction before waiting for anything else, \
                        or SET idle_in_transaction_session_timeout = 0 in a session that has to wait.";
            decision = decision.explained(detail, hint);
        }
        client.decide(decision);
    }

    fn report_unforeseen(&self, client: &mut Client, blocked_for: Nanos) {
        let position = self.source.waits(0).position_of(client.process, |_| 0);
        let guard = self.limits(client).into_iter().find(|it| it.bucket.is_none());
        let Some((limit, waiter)) = guard.zip(position.held_up.first()) else { return };
        let (wanted, held_up) = ("a table lock".to_owned(), waiter.session.pid);
        let choice = DdlChoice::Decline(LimitBreach { limit, blocked_for }, Obstacle::Unforeseen);
        self.announce(client, &choice, &LockWait { wanted, blockers: position.blockers, held_up });
    }
}
