//! Finds a statement's budgets, and remembers them for the next text with the same comments.

use crate::rules::{Facts, Matches, RuleSet};
use crate::tags::{Comments, Syntax, Tags};
use crate::time::UnixMicros;

const MEMOS: usize = 64;
/// A longer text is not remembered, except from one of its statements to the next.
pub const LONGEST_MEMO: usize = 4096;

/// The text that a statement came in, which may hold other statements too.
#[derive(Clone, Copy, Default)]
pub struct Text<'a> {
    pub sql: &'a [u8],
    /// For `EXECUTE`, the text of its `PREPARE`.
    pub prepared: &'a [u8],
    /// Equal for the statements of one message, if it is known.
    pub message: Option<(usize, i64)>,
}

/// What a rule can know of a statement besides its tags and its session.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Kind {
    pub query_id: Option<i64>,
    pub command: &'static str,
    pub via_execute: bool,
}

#[derive(Default)]
struct Memo {
    sql: Vec<u8>,
    comments: Comments,
    message: Option<(usize, i64)>,
    kind: Kind,
    /// Valid while this is the classifier's.
    epoch: u64,
    matches: Matches,
}

pub struct Classifier {
    facts: Facts,
    /// Whether `facts` has the tags of the current statement.
    described: bool,
    session_tags: Tags,
    syntax: Syntax,
    epoch: u64,
    /// The last of them serves what is not remembered.
    memos: Vec<Memo>,
    current: usize,
    /// Working space for the comments of a new text.
    new_comments: Comments,
    long_text: (Option<(usize, i64)>, Tags),
}

impl Default for Classifier {
    fn default() -> Self {
        Self {
            facts: Facts::default(),
            described: false,
            session_tags: Tags::default(),
            syntax: Syntax::default(),
            epoch: 1,
            memos: (0..=MEMOS).map(|_| Memo::default()).collect(),
            current: MEMOS,
            new_comments: Comments::default(),
            long_text: Default::default(),
        }
    }
}

impl Classifier {
    /// The session's facts, with the tags of the last statement that was described.
    pub fn facts(&self) -> &Facts {
        &self.facts
    }

    pub fn syntax(&self) -> Syntax {
        self.syntax
    }

    /// Changes whenever an equal statement might match differently.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// For a change of the rules.
    pub fn forget(&mut self) {
        self.epoch += 1;
    }

    pub fn change_session(&mut self, change: impl FnOnce(&mut Facts, &mut Tags, &mut Syntax)) {
        change(&mut self.facts, &mut self.session_tags, &mut self.syntax);
        self.forget();
    }

    pub fn matches(&self) -> &Matches {
        &self.memos[self.current].matches
    }

    /// Those of the current statement, if it is short and its matches were remembered.
    pub fn comments(&self) -> &Comments {
        &self.memos[self.current].comments
    }

    /// Whether a text would have the tags of the one that had `comments`.
    #[inline(never)]
    pub fn is_tagged_like(&mut self, sql: &[u8], comments: &Comments) -> bool {
        self.new_comments.find_in(sql, self.syntax);
        self.new_comments.are_like(comments)
    }

    /// Starts a statement to which no rule can apply.
    #[inline]
    pub fn skip(&mut self) {
        self.described = false;
        self.current = MEMOS;
        self.memos[MEMOS].matches.clear();
    }

    #[inline]
    pub fn classify(
        &mut self,
        rules: &RuleSet,
        text: Text<'_>,
        kind: Kind,
        now: impl Fn() -> UnixMicros,
    ) {
        self.described = false;
        let is_short = text.sql.len() <= LONGEST_MEMO;
        let memorable = text.prepared.is_empty() && (is_short || text.message.is_some());
        // A long text is known by its message, so none of it needs keeping.
        let sql = if is_short { text.sql } else { &text.sql[..0] };
        let place = if is_short { kind.query_id.unwrap_or(0) as usize ^ sql.len() } else { 0 };
        self.current = if memorable { place % MEMOS } else { MEMOS };
        let memo = &mut self.memos[self.current];
        let holds = memorable
            && (memo.epoch, memo.message) == (self.epoch, text.message)
            && (!rules.uses_statement_identity() || memo.kind == kind)
            && memo.matches.valid_until().is_none_or(|until| now() < until);
        if holds && memo.sql == sql {
            return;
        }
        memo.epoch = 0;
        if !(memorable && is_short) {
            self.describe(text, kind);
        } else if !(self.swap_comments(sql) && holds) {
            self.begin_description(kind);
            let comments = &self.memos[self.current].comments;
            self.facts.tags.add_comments(comments, self.syntax.charset);
        }
        let memo = &mut self.memos[self.current];
        if self.described {
            rules.find(&self.facts, now(), &mut memo.matches);
        }
        if memorable {
            memo.sql.clear();
            memo.sql.extend_from_slice(sql);
            (memo.message, memo.kind, memo.epoch) = (text.message, kind, self.epoch);
        }
    }

    /// Gives the current memo the comments of `sql`, and returns whether it had the same before.
    fn swap_comments(&mut self, sql: &[u8]) -> bool {
        let comments = &mut self.memos[self.current].comments;
        self.new_comments.find_in(sql, self.syntax);
        std::mem::swap(comments, &mut self.new_comments);
        comments.are_like(&self.new_comments)
    }

    /// Starts a later piece of a statement that had these facts.
    pub fn classify_again(&mut self, rules: &RuleSet, facts: &Facts, now: UnixMicros) {
        self.skip();
        self.facts.tags.clone_from(&facts.tags);
        (self.facts.query_id, self.facts.command) = (facts.query_id, facts.command);
        self.described = true;
        rules.find(facts, now, &mut self.memos[MEMOS].matches);
    }

    pub fn is_described(&self) -> bool {
        self.described
    }

    /// Reads the current statement's tags into [`Self::facts`].
    pub fn describe(&mut self, text: Text<'_>, kind: Kind) {
        self.begin_description(kind);
        let Self { facts, syntax, .. } = self;
        facts.tags.scan(text.prepared, *syntax);
        if text.sql.len() <= LONGEST_MEMO || text.message.is_none() {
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

    /// All but the tags in its text.
    fn begin_description(&mut self, kind: Kind) {
        self.described = true;
        let facts = &mut self.facts;
        (facts.query_id, facts.command) = (kind.query_id, kind.command);
        facts.via_execute = kind.via_execute;
        facts.tags.clear();
        facts.tags.merge(&self.session_tags);
    }

    /// The facts that another statement would have in this session.
    pub fn facts_of(&self, text: Text<'_>, kind: Kind) -> Facts {
        let mut other = Self {
            facts: self.facts.clone(),
            session_tags: self.session_tags.clone(),
            syntax: self.syntax,
            ..Self::default()
        };
        other.describe(text, kind);
        other.facts
    }
}
