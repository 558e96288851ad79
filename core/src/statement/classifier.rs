//! Finds a statement's budgets and estimate, and remembers them for the next one like it.

use crate::base::time::{Nanos, UnixMicros};
use crate::budgets::gate::Claims;
use crate::measure::description::{Description, Identity, Source, SqlText};
use crate::measure::model::{Forecast, Model, PatternKey, Subject};
use crate::policy::Policy;
use crate::policy::rules::{Facts, TouchedTable};
use crate::policy::tags::{Comments, Syntax, Tags};
use std::cell::Cell;
use std::rc::Rc;

const MEMOS: usize = 64;
/// A longer text is not remembered, except from one of its statements to the next.
pub const LONGEST_MEMO: usize = 4096;

#[derive(Clone, Default)]
#[repr(C)]
pub struct Session {
    /// The oids that patterns go by.
    pub role: u32,
    pub database: u32,
    pub syntax: Syntax,
    /// With the tags of the last statement whose tags were read.
    pub facts: Facts,
    /// Those of `traffic_control.tags`.
    pub tags: Tags,
}

#[derive(Default)]
#[repr(C, align(64))]
struct Memo {
    /// Valid while this is the classifier's.
    epoch: u64,
    identity: Identity,
    message: Option<(usize, i64)>,
    /// A short pattern's forecast, with the meter's reading at the time: the model learns only then.
    forecast: Cell<(Subject, Nanos, Forecast)>,
    comments: Comments,
    claims: Claims,
}

#[repr(C)]
pub struct Classifier {
    /// The current statement's place in `memos`.
    current: usize,
    /// Changes whenever an equal statement might match differently.
    epoch: u64,
    has_rules: bool,
    /// Some rule asks for a statement's identity.
    goes_by_identity: bool,
    /// Whether the session's facts have the tags of the current statement.
    is_described: bool,
    /// The last of them serves what is not remembered.
    memos: Box<[Memo; MEMOS + 1]>,
    session: Session,
    long_text: (Option<(usize, i64)>, Tags),
}

impl Default for Classifier {
    fn default() -> Self {
        Self {
            current: MEMOS,
            epoch: 1,
            has_rules: false,
            goes_by_identity: false,
            is_described: false,
            memos: Box::new(std::array::from_fn(|_| Memo::default())),
            session: Session::default(),
            long_text: Default::default(),
        }
    }
}

impl Classifier {
    #[inline]
    pub fn session(&self) -> &Session {
        &self.session
    }

    pub fn change_session(&mut self, change: impl FnOnce(&mut Session)) {
        change(&mut self.session);
        self.epoch += 1;
    }

    /// Those of the next statement. Its identity tells whether they have changed.
    pub fn set_tables(&mut self, tables: Rc<[TouchedTable]>) {
        self.session.facts.tables = tables;
    }

    pub fn follow(&mut self, policy: &Policy) {
        self.epoch += 1;
        self.has_rules = !policy.rules.is_empty();
        self.goes_by_identity = policy.rules.uses_statement_identity();
        self.clear_claims();
    }

    pub fn clear_claims(&mut self) {
        self.current = MEMOS;
        self.memos[MEMOS].claims.clear();
    }

    #[inline]
    pub fn has_rules(&self) -> bool {
        self.has_rules
    }

    pub fn forget_facts(&mut self) {
        self.is_described = false;
    }

    pub fn is_described(&self) -> bool {
        self.is_described
    }

    #[inline(always)]
    pub fn claims(&self) -> &Claims {
        &self.memos[self.current].claims
    }

    /// Makes this the current statement, and finds its claims.
    #[inline(always)]
    pub fn classify<'a>(
        &mut self,
        policy: &Policy,
        text: impl Fn() -> SqlText<'a>,
        identity: &Identity,
        date: impl Fn() -> UnixMicros,
    ) {
        self.is_described = false;
        if !self.has_rules {
            return;
        }
        let SqlText { sql, prepared, message } = text();
        let is_short = sql.len() <= LONGEST_MEMO;
        self.current = match identity.query_id {
            query_id if query_id != 0 && is_short && prepared.is_empty() => {
                query_id as usize % MEMOS
            }
            _ => Self::unusual_place(text()),
        };
        let memo = &self.memos[self.current];
        let is_known = (memo.epoch, memo.message) == (self.epoch, message)
            && (!self.goes_by_identity || memo.identity.is_surely(identity))
            && memo.claims.matches().valid_until().is_none_or(|until| {
                std::hint::cold_path();
                date() < until
            })
            && (!is_short || memo.comments.are_in(sql, &self.session.syntax));
        if !is_known {
            std::hint::cold_path();
            self.classify_anew(policy, text(), *identity, date());
        }
    }

    #[cold]
    fn unusual_place(text: SqlText) -> usize {
        match text.sql.len() {
            _ if !text.prepared.is_empty() => MEMOS,
            short @ ..=LONGEST_MEMO => short % MEMOS,
            // A long text is known by its message.
            _ => text.message.map_or(MEMOS, |_| 0),
        }
    }

    #[inline(never)]
    fn classify_anew(
        &mut self,
        policy: &Policy,
        text: SqlText,
        identity: Identity,
        date: UnixMicros,
    ) {
        self.memos[self.current].epoch = 0;
        if self.current == MEMOS || text.message.is_some() {
            self.describe(text, identity);
        } else {
            self.describe(SqlText::default(), identity);
            let Memo { comments, .. } = &mut self.memos[self.current];
            let Session { facts, syntax, .. } = &mut self.session;
            comments.find_in(text.sql, *syntax);
            facts.tags.add_comments(comments, syntax.charset);
            comments.ignore_ids(|id| {
                let mut owners =
                    facts.tags.iter().filter(|(_, value)| value.contains(id)).peekable();
                owners.peek().is_some() && owners.all(|(key, _)| !policy.rules.needs_tag(key))
            });
        }
        let memo = &mut self.memos[self.current];
        memo.claims.find(policy, &self.session.facts, date);
        if self.current != MEMOS {
            (memo.message, memo.identity, memo.epoch) = (text.message, identity, self.epoch);
        }
    }

    /// Makes a statement with these facts the current one, and finds its claims.
    pub fn classify_by_facts(&mut self, policy: &Policy, facts: &Facts, date: UnixMicros) {
        let own = &mut self.session.facts;
        own.tags.clone_from(&facts.tags);
        own.tables.clone_from(&facts.tables);
        (own.query_id, own.command) = (facts.query_id, facts.command);
        (self.current, self.is_described) = (MEMOS, true);
        self.memos[MEMOS].claims.find(policy, facts, date);
    }

    #[inline(always)]
    pub fn forecast(&self, model: &Model, subject: &Subject, read_at: Nanos) -> Forecast {
        let known = &self.memos[self.current].forecast;
        let (of, at, forecast) = known.get();
        if !(forecast.short && at == read_at && of == *subject) {
            std::hint::cold_path();
            known.set((*subject, read_at, model.forecast(subject)));
        }
        known.get().2
    }

    /// The facts of the current statement, whose tags are read if they have not been.
    pub fn facts<'a>(&mut self, text: impl FnOnce() -> SqlText<'a>, identity: Identity) -> &Facts {
        if !self.is_described {
            self.describe(text(), identity);
        }
        &self.session.facts
    }

    #[inline(always)]
    pub fn subject_of(&self, description: &Description<impl Source>) -> Subject {
        #[cold]
        fn fingerprint(source: &impl Source, syntax: Syntax) -> i64 {
            crate::policy::tags::fingerprint(source.own_text(), syntax) as i64
        }
        let Session { role, database, syntax, .. } = self.session;
        let id = description.identity.query_id;
        let query_id = if id == 0 { fingerprint(&description.source, syntax) } else { id };
        let key = PatternKey { user: role, database, query_id, by_text: id == 0 };
        Subject { key, plan_cost: description.plan_cost }
    }

    /// The facts that another statement would have in this session.
    pub fn facts_of(&self, text: SqlText<'_>, identity: Identity) -> Facts {
        let mut other = Self { session: self.session.clone(), ..Self::default() };
        other.describe(text, identity);
        other.session.facts
    }

    fn describe(&mut self, text: SqlText<'_>, identity: Identity) {
        self.is_described = true;
        let Session { facts, tags, syntax, .. } = &mut self.session;
        facts.query_id = Some(identity.query_id).filter(|&id| id != 0);
        (facts.command, facts.via_execute) = (identity.command, identity.via_execute);
        facts.tags.clear();
        facts.tags.merge(tags);
        facts.tags.scan(text.prepared, *syntax);
        if text.message.is_none() {
            return facts.tags.scan(text.sql, *syntax);
        }
        let (message, tags) = &mut self.long_text;
        if *message != text.message {
            *message = text.message;
            tags.clear();
            tags.scan(text.sql, *syntax);
        }
        facts.tags.merge(tags);
    }
}
