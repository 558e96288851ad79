//! Shows the guards a connection, and carries out what they decide.

use super::classifier::Session;
use super::{Alarm, Backend, Connection, Next};
use crate::base::time::Nanos;
use crate::decisions::{Level, Notice, Verb};
use crate::guards::{Client, GuardSet, Question, Stage, StopOrder};
use crate::measure::description::{Identity, Source};
use crate::policy::config::Mode;
use crate::policy::rules::Matches;
use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;

impl<B: Backend, G: GuardSet> Connection<B, G> {
    /// Records what the guards decide in `visit`. The notices are left for the caller to deliver.
    #[inline]
    pub(super) fn visit_guards<R>(
        &mut self,
        stage: Stage,
        now: Nanos,
        visit: impl FnOnce(&mut G, &mut Client) -> R,
    ) -> R {
        self.current.facts();
        let mut client = Client {
            shared: self.server.shared,
            policy: &self.server.policy,
            process: self.server.process,
            me: self.server.me,
            now,
            stage,
            facts: &self.current.classifier.session().facts,
            claims: self.current.claims(),
            subject: &self.current.subject,
            is_guarded: self.is_governed && !self.current.is_exempt(),
            used: self.progress.used,
            paused: self.progress.paused,
            last_ended_at: self.billing.ended_at,
            has_had_checkpoint: self.has_had_checkpoint(),
            is_starting: false,
            is_expected_to_be_long: self.progress.is_expected_to_be_long,
            may_stop: self.current.may_stop,
            is_cursor: self.current.cursor.is_some(),
            has_warning: self.progress.warning.is_some(),
            is_stopped: self.progress.stop.is_some(),
            decisions: Vec::new(),
            stop_order: None,
        };
        let result = visit(&mut self.guards, &mut client);
        let Client { decisions, stop_order, .. } = client;
        match stop_order {
            Some(StopOrder::Repeat) => self.server.backend.set_alarm(Alarm::Now),
            Some(StopOrder::Withdraw) => self.withdraw_stop(),
            None => {}
        }
        for decision in decisions {
            self.notices.extend(self.current.record(&self.server, decision));
        }
        result
    }

    /// For a checkpoint, where the statement may be in the middle of a row. An error becomes a cancel,
    /// and a warning waits for the statement's end.
    pub(super) fn postpone_notices(&mut self, now: Nanos) {
        for notice in std::mem::take(&mut self.notices) {
            match notice.level {
                Level::Warning => drop(self.progress.warning.get_or_insert(Box::new(notice))),
                Level::Error => {
                    self.progress.stop = Some((Box::new(notice), now));
                    self.end_pause(now);
                    self.server.backend.set_alarm(Alarm::Now);
                }
                Level::Log | Level::Fatal => self.notices.push_back(notice),
            }
        }
    }

    /// A guard's refusal of a statement that has not been admitted.
    pub(super) fn take_refusal(&mut self) -> Option<Next> {
        let refusal = self.notices.iter().position(|it| it.level >= Level::Error)?;
        self.notices.remove(refusal).map(|it| Next::Tell(Box::new(it)))
    }

    pub fn change_session(&mut self, change: impl FnOnce(&mut Session)) {
        self.current.classifier.change_session(change);
        let facts = &self.current.classifier.session().facts;
        self.guards.each(|guard| guard.at_session_change(self.server.process, facts));
    }

    /// The next warning of an admission, or else whatever else is still to be told.
    pub(super) fn next_notice(&mut self) -> Option<Next> {
        if self.phase.stage() != Stage::Between && !self.grant.warnings.is_empty() {
            let warning = self.grant.warnings.remove(0);
            return Some(self.current.tell(&self.server, warning, Mode::Warn, Verb::Refuse));
        }
        self.notices.pop_front().map(|notice| Next::Tell(Box::new(notice)))
    }

    /// For a guard's own hooks in Postgres. The caller tells the notices at once.
    /// Between statements, the guards see `message`, the client's current or last one.
    pub fn with_guards(
        &mut self,
        message: B::Source,
        visit: impl FnOnce(&mut G, &mut Client),
    ) -> Vec<Notice> {
        if self.phase.stage() == Stage::Between {
            self.current.description.source = message;
            self.current.classifier.forget_facts();
        }
        self.visit_guards(self.phase.stage(), self.server.backend.now(), visit);
        self.notices.drain(..).collect()
    }

    /// For a checkpoint after `Process::ask`. `text` is the client's message, or the start of its last
    /// one, and `idle_for` how long it has been idle in a transaction. The caller tells the notices.
    #[cold]
    pub fn answer(&mut self, text: B::Source, idle_for: Option<Nanos>) -> Vec<Notice> {
        let (stage, now) = (self.phase.stage(), self.server.backend.now());
        let (idle_for, is_policy_new) =
            (idle_for.filter(|_| stage == Stage::Between), self.server.has_newer_policy());
        let was_exempt = self.current.is_exempt();
        if stage == Stage::Between {
            // The last statement's portal may be gone, and its own text with that.
            self.current.description.source = text;
        }
        if idle_for.is_some() && is_policy_new {
            self.follow_settings();
        }
        let policy_version = self.server.header.policy_version.load(SeqCst);
        let (policy, mut matches) = (self.server.backend.policy(), Matches::default());
        let is_guess = idle_for.is_none() && stage != Stage::Running;
        let identity =
            if is_guess { Identity::default() } else { self.current.description.identity };
        let facts = match stage {
            Stage::Running => self.current.facts().clone(),
            _ => self.current.classifier.facts_of(text.text(), identity),
        };
        policy.rules.find(&facts, self.server.shared.host.date(), &mut matches);
        let is_guarded = policy.settings.enabled
            && !self.server.backend.bypass()
            && !matches.is_exempt_from_all()
            && (is_guess || !was_exempt);
        let has_bypass = self.server.backend.bypass();
        let question = Question {
            policy: &policy,
            policy_version,
            is_policy_new,
            matches: &matches,
            is_guess,
            idle_for,
            has_bypass,
        };
        self.visit_guards(stage, now, |guards, client| {
            client.is_guarded = is_guarded;
            guards.each(|it| it.when_asked(client, &question));
        });
        if self.phase.has_checkpoints() {
            self.postpone_notices(now);
        }
        // The prod has woken a statement that waits for admission, and it then finds its refusal.
        let (later, now): (VecDeque<_>, _) = self
            .notices
            .drain(..)
            .partition(|it| it.level == Level::Error && stage == Stage::Admission);
        self.notices = later;
        now.into()
    }
}
