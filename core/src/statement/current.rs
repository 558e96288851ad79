//! The statement that is open, or was last: what it is, and how others see it.

use super::classifier::Classifier;
use super::meter::Elapsed;
use super::{Backend, Next, Server};
use crate::base::ids::PortalId;
use crate::base::text::{QUERY_BYTES, Query, Text};
use crate::base::time::Nanos;
use crate::budgets::gate::Claims;
use crate::budgets::last_use::RatedQuery;
use crate::budgets::limits::Objection;
use crate::decisions::events::{Event, tags_as_json};
use crate::decisions::{Decision, Level, Notice, Verb};
use crate::measure::description::{Description, Identity, Source};
use crate::measure::model::Subject;
use crate::policy::config::Mode;
use crate::policy::rules::Facts;
use crate::policy::{Policy, tags};
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::{Relaxed, Release};

#[derive(Default)]
#[repr(C)]
pub(super) struct Current<T> {
    pub description: Description<T>,
    pub subject: Subject,
    /// When the statement asked to start, less its planning.
    pub arrived: Nanos,
    /// Moves on by the length of each pause.
    pub started: Nanos,
    /// The time that the statement had taken when it asked to start.
    pub before: Elapsed,
    /// If the statement turns out short, it may be measured in a batch.
    pub may_defer: bool,
    /// False for what a commit runs.
    pub may_stop: bool,
    /// The cursor that the statement opens or is a piece of.
    pub cursor: Option<PortalId>,
    pub classifier: Classifier,
    /// For `EXECUTE`, the start of the text of its `PREPARE`.
    prepared_text: Vec<u8>,
    /// For a piece of a cursor, the text of the statement that opened it.
    pub cursor_query: Option<Query>,
}

impl<T: Source> Current<T> {
    #[inline(always)]
    pub fn claims(&self) -> &Claims {
        self.classifier.claims()
    }

    #[inline(always)]
    pub fn classify(&mut self, server: &Server<impl Backend>) {
        let Description { source, identity, .. } = &self.description;
        self.classifier.classify(
            &server.policy,
            || source.text(),
            identity,
            || server.shared.host.date(),
        );
        if source.has_prepared() {
            self.copy_prepared_text();
        }
    }

    /// A `DEALLOCATE` could free the text while the statement runs.
    #[cold]
    #[inline(never)]
    fn copy_prepared_text(&mut self) {
        self.facts();
        let text = self.description.source.own_text();
        text[..text.len().min(tags::MOST_READ + 1)].clone_into(&mut self.prepared_text);
        self.description.source = self.description.source.without_prepared();
    }

    pub fn classify_by_facts(&mut self, server: &Server<impl Backend>, facts: &Facts) {
        self.classifier.classify_by_facts(&server.policy, facts, server.shared.host.date());
    }

    #[inline(always)]
    pub fn count_matches(&self, server: &Server<impl Backend>) {
        for &counter in self.claims().matches().counters() {
            server.me.rule_counts.count(counter, server.shared.rule_counts.totals);
        }
    }

    /// Reads the statement's tags, if nothing has yet.
    pub fn facts(&mut self) -> &Facts {
        let Description { source, identity, .. } = &self.description;
        self.classifier.facts(|| source.text(), *identity)
    }

    pub fn as_rated(&self, policy: &Policy) -> RatedQuery {
        let Identity { query_id, command, .. } = self.description.identity;
        RatedQuery { workload: self.claims().workload(policy).unwrap_or(0), query_id, command }
    }

    pub fn is_exempt(&self) -> bool {
        self.claims().matches().is_exempt_from_all()
    }

    /// The statement's text without its literals. It is too slow to make for every statement.
    #[cold]
    pub fn query(&self) -> Query {
        if let Some(query) = self.cursor.and(self.cursor_query) {
            return query;
        }
        let (description, session) = (&self.description, self.classifier.session());
        let outer = description.source.without_prepared();
        let text = match description.identity.via_execute {
            true if description.source.has_prepared() => description.source.own_text(),
            true => &self.prepared_text,
            false => outer.own_text(),
        };
        Query::new(&tags::redact(text, session.syntax, QUERY_BYTES), session.role)
    }

    /// Without the time that the statement was held back.
    #[inline(always)]
    pub fn elapsed(&self, now: Nanos) -> Elapsed {
        Elapsed { wall: self.before.wall + (now - self.started).max(0), ..self.before }
    }

    /// When the statement will have taken this long, planning included.
    #[inline(always)]
    pub fn deadline(&self, after: Nanos) -> Nanos {
        self.started + after - self.before.wall
    }

    /// Describes the statement to other processes.
    pub fn show(&mut self, server: &Server<impl Backend>, is_governed: bool) {
        server.me.activity.set_query(&self.query());
        let (me, activity, facts) = (server.me, &server.me.activity, self.facts());
        activity.username.store(&facts.username);
        activity.database.store(&facts.database);
        activity.application_name.store(&facts.application_name);
        activity.tags.store(tags_as_json(&facts.tags).as_str());
        activity.query_id.store(facts.query_id.unwrap_or(0), Relaxed);
        activity.set_budgets(self.claims().buckets());
        activity.is_guarded.store(is_governed && !self.is_exempt(), Relaxed);
        activity.set_priority(self.claims().priority.map(|(priority, _)| priority));
        me.policy_version.store(server.policy_version, Relaxed);
        me.checkpoint_due.store(Nanos::MAX, Relaxed);
        activity.statement.store(me.since.load(Relaxed), Release);
    }

    /// Records a decision about this statement.
    #[cold]
    #[inline(never)]
    pub fn record(&mut self, server: &Server<impl Backend>, decision: Decision) -> Option<Notice> {
        let (query, facts, host) = (self.query(), self.facts(), server.shared.host);
        let about = Event {
            at: host.date(),
            pid: host.pid_of(server.process),
            username: Text::new(&facts.username),
            query_id: facts.query_id.unwrap_or(0),
            tags: tags_as_json(&facts.tags),
            application_name: Text::new(&facts.application_name),
            database: Text::new(&facts.database),
            query,
            ..Event::zeroed()
        };
        let mut notice = server.shared.decisions.record(decision, &about, server.backend.now())?;
        // Postgres says whom an error is about, but not a warning. A tag may be a commented-out literal.
        if notice.is_logged && notice.level < Level::Error {
            notice.subject =
                Some(Event { tags: tags_as_json(&facts.tags.redacted()), ..about }.subject());
        }
        if notice.level >= Level::Error && facts.superuser {
            notice.message.hint += " A superuser can SET traffic_control.bypass = on.";
        }
        Some(notice)
    }

    /// The decision of one of the statement's own budgets.
    pub fn decide(
        &self,
        policy: &Policy,
        objection: Objection,
        mode: Mode,
        verb: Verb,
    ) -> Decision {
        objection.decide(policy, self.claims().key(objection.budget), mode, verb)
    }

    /// Records a budget's decision, and returns what the client must be told.
    #[cold]
    #[inline(never)]
    pub fn tell(
        &mut self,
        server: &Server<impl Backend>,
        objection: Objection,
        mode: Mode,
        verb: Verb,
    ) -> Next {
        let decision = self.decide(&server.policy, objection, mode, verb);
        self.record(server, decision).map_or(Next::Run, |notice| Next::Tell(Box::new(notice)))
    }
}
