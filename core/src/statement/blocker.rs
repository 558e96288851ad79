//! A connection's part in `max_blocking` and the `locks` guard.

use super::{Backend, Connection, Identity, Next, Phase, Severity, Source, Verdict};
use crate::blockers::{
    Decision, LockWait, LockingStatements, Membership, Obstacle, Session, Waits, Witnesses,
    limit_of,
};
use crate::config::Mode;
use crate::guards::{Action, Deed, Guard};
use crate::limits::{Cause, Objection};
use crate::policy::Policy;
use crate::rules::Matches;
use crate::step_aside::Breach;
use crate::time::{Nanos, as_millis, describe};

/// The commands that run queries or DML. Any other may lock a table as they do, but is DDL or upkeep.
const QUERIES: [&str; 13] = [
    "SELECT",
    "INSERT",
    "UPDATE",
    "DELETE",
    "MERGE",
    "COPY",
    "CALL",
    "DO",
    "EXECUTE",
    "EXPLAIN",
    "DECLARE CURSOR",
    "FETCH",
    "MOVE",
];

/// What Postgres knows of this backend at a checkpoint.
pub struct Moment<T> {
    pub session: Session,
    pub doing: Doing,
    /// The client's text, or the start of the last one.
    pub text: T,
    pub has_turned_idle_timeout_off: bool,
    pub locking: LockingStatements,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Doing {
    IdleInTransaction {
        lasted: Nanos,
    },
    WaitingForTable {
        is_foreseen: bool,
    },
    Committing,
    /// It waits for transactions as DML does for a row.
    MakingReplicationSlot,
    Other,
}

#[derive(Default)]
pub(super) struct Blocker {
    /// The `each` value of each of the transaction's buckets, by position.
    keys: Vec<String>,
    /// The transaction that the fields below are about.
    transaction: u32,
    is_exempt: bool,
    has_reported_mutex: bool,
    warned_by: Vec<Option<Membership>>,
    /// A stop within a savepoint may leave the lock held. The client then has time to roll back.
    spared_until: Nanos,
}

/// A limit that the transaction is past: that of a bucket, or else the guard's.
struct Due {
    by: Option<Membership>,
    mode: Mode,
    limit: Nanos,
    lasted: Nanos,
}

impl Blocker {
    fn keep_key(&mut self, position: usize, key: Option<&str>) {
        self.keys.resize(self.keys.len().max(position + 1), String::new());
        key.unwrap_or_default().clone_into(&mut self.keys[position]);
    }
}

impl<B: Backend> Connection<B> {
    /// Makes the transaction a member of the current statement's buckets that have `max_blocking`.
    #[inline(never)]
    pub(super) fn join_buckets(&mut self) {
        let matches = self.classifier.claims().matches();
        for (bucket, key) in Membership::all_in(matches, &self.server.policy) {
            if let Some(position) = self.server.me.transaction.join(bucket, false) {
                self.blocker.keep_key(position, key);
            }
        }
    }

    /// Like `tell`, for one of the transaction's buckets, which kept `waiter` waiting for this long.
    pub fn tell_of_blocking(
        &mut self,
        bucket: Membership,
        waiter: i32,
        lasted: Nanos,
        severity: Severity,
    ) -> Next {
        let budgets = &self.server.policy.budgets;
        let Some(budget) = budgets.iter().position(|it| it.id == bucket.budget) else {
            return Next::Run;
        };
        let position = self.server.me.transaction.position_of(bucket);
        let key = position.and_then(|position| self.blocker.keys.get(position));
        let key = key.filter(|_| budgets[budget].each.is_some()).cloned();
        let objection = Objection::new(budget, Cause::Blocking { waiter, lasted });
        self.announce(Verdict::OfBudget { objection, key, severity })
    }

    #[inline]
    pub fn is_asked_about_locks(&self) -> bool {
        self.server.me.transaction.take_question()
    }

    /// Says what the transaction belongs to, and ends it if it is overdue and `look` still shows it
    /// in the way.
    #[cold]
    pub fn answer_about_locks(
        &mut self,
        moment: &Moment<B::Source>,
        look: impl FnOnce() -> Waits,
    ) -> Next {
        let Moment { session, doing, .. } = *moment;
        let (shown, version) = (&self.server.me.transaction, self.server.backend.policy_version());
        let overdue = shown.take_overdue(session.transaction);
        if self.blocker.transaction != session.transaction {
            let keys = std::mem::take(&mut self.blocker.keys);
            self.blocker = Blocker { keys, transaction: session.transaction, ..Blocker::default() };
        }
        let is_running = self.phase == Phase::Running;
        let is_idle = self.phase == Phase::Idle && matches!(doing, Doing::IdleInTransaction { .. });
        match () {
            () if self.server.backend.bypass() => {}
            () if is_idle => self.match_last_statement(moment.text),
            // Its own checkpoint is about to take up the policy.
            () if is_running && self.server.has_newer_policy() => return Next::Run,
            () if is_running => self.join_buckets(),
            () => {
                let policy = self.server.backend.policy();
                let matches = self.match_text(&policy, moment.text, Identity::default());
                self.join_matches(&policy, &matches, true);
            }
        }
        let command = self.statement.description.identity.command;
        let runs_a_query = !is_running || QUERIES.contains(&command);
        let runs_a_query = runs_a_query && doing != Doing::MakingReplicationSlot;
        let facts = &self.classifier.session().facts;
        let client = (&*facts.username, &*facts.application_name);
        let locking = moment.locking.running(client).filter(|_| is_running && command == "SELECT");
        let own_statements = moment.locking.fingerprints(client);
        shown.answer(session.stamp(version), runs_a_query, locking);
        if doing == (Doing::WaitingForTable { is_foreseen: false }) {
            let lasted = overdue.iter().find(|(by, _)| by.is_none());
            return lasted.map_or(Next::Run, |it| self.report_unforeseen(it.1, session, &look()));
        }

        // A statement that no checkpoint has followed is too young: it could end before the cancel came.
        let may_stop = matches!(self.phase, Phase::Planning | Phase::Running)
            && self.is_followed()
            && !matches!(doing, Doing::WaitingForTable { .. } | Doing::Committing);
        if !(is_idle || may_stop) || self.server.backend.bypass() || self.server.has_newer_policy()
        {
            return Next::Run;
        }
        let mut due: Vec<_> =
            overdue.into_iter().filter_map(|(by, lasted)| self.due(by, lasted, moment)).collect();
        if due.is_empty() {
            return Next::Run;
        }
        due.sort_by_key(|it| it.mode != Mode::Enforce);
        let (waits, processes) = (look(), self.server.shared.processes);
        let witnesses = Witnesses { processes, policy_version: version, presume: false };
        let mut blockers = waits.blockers_in_budgets(witnesses);
        blockers.extend(waits.blockers_of_queries(witnesses, &own_statements));
        blockers.retain(|it| it.holder.session.process == session.process);
        let waiter_of =
            |due: &Due| blockers.iter().find(|it| it.bucket == due.by).map(|it| it.waiter);
        let found = due.iter().find_map(|due| Some((due, waiter_of(due)?)));
        if let Some((due, waiter)) = found {
            return self.end_blocking(due, waiter, is_idle);
        }
        let of_any_query = waits.blockers_of_queries(witnesses, &[]);
        let as_mutex = of_any_query.iter().find(|it| it.holder.session.process == session.process);
        let by_guard = due.iter().find(|it| it.by.is_none());
        by_guard.zip(as_mutex).map_or(Next::Run, |(due, it)| self.report_mutex(due, it.waiter))
    }

    fn report_unforeseen(&mut self, blocked_for: Nanos, me: Session, waits: &Waits) -> Next {
        let position = waits.position_of(me.process, |_| 0);
        let guard = self.blocking_limits().find(|it| it.bucket.is_none());
        let Some((limit, waiter)) = guard.zip(position.held_up.first()) else { return Next::Run };
        let (wanted, held_up) = ("a table lock".to_owned(), waiter.session.pid);
        let decision = Decision::Decline(Breach { limit, blocked_for }, Obstacle::Unforeseen);
        self.tell_of_stepping_aside(
            &decision,
            &LockWait { wanted, blockers: position.blockers, held_up },
        )
    }

    fn report_mutex(&mut self, due: &Due, waiter: i32) -> Next {
        if std::mem::replace(&mut self.blocker.has_reported_mutex, true) {
            return Next::Run;
        }
        let phase = std::mem::replace(&mut self.phase, Phase::Running);
        let next = self.tell_guard(Action {
            guard: Guard::Locks,
            mode: due.mode,
            deed: Deed::Spare,
            value: as_millis(due.lasted),
            threshold: as_millis(due.limit),
            detail: format!(
                "It was idle in a transaction for {}, but its waiters, such as process {waiter}, all \
                 run its own locking statement, as the same user and application.",
                describe(due.lasted)
            ),
            hint: "Its lock may be a mutex. If it is not, end the session.".to_owned(),
        });
        self.phase = phase;
        next
    }

    fn match_text(&self, policy: &Policy, text: B::Source, identity: Identity) -> Matches {
        let facts = self.classifier.facts_of(text.text(), identity);
        let mut matches = Matches::default();
        policy.rules.find(&facts, self.server.backend.date(), &mut matches);
        matches
    }

    fn join_matches(&mut self, policy: &Policy, matches: &Matches, is_guess: bool) {
        for (bucket, key) in Membership::all_in(matches, policy) {
            if let Some(position) = self.server.me.transaction.join(bucket, is_guess) {
                self.blocker.keep_key(position, key);
            }
        }
    }

    /// After a reload, matches an idle transaction by its last statement.
    fn match_last_statement(&mut self, text: B::Source) {
        // The statement's own text may have been freed with its portal.
        self.statement.description.source = text;
        self.blocker.is_exempt |= self.classifier.claims().matches().is_exempt_from_all();
        let is_new = self.server.has_newer_policy();
        if is_new {
            self.follow_settings();
        }
        let policy = self.server.policy.clone();
        let matches = self.match_text(&policy, text, self.statement.description.identity);
        self.blocker.is_exempt |= matches.is_exempt_from_all();
        if is_new {
            self.join_matches(&policy, &matches, false);
        }
    }

    fn due(
        &self,
        by: Option<Membership>,
        mut lasted: Nanos,
        moment: &Moment<B::Source>,
    ) -> Option<Due> {
        let (mode, limit) = limit_of(by, &self.server.policy)?;
        let now = self.server.backend.now();
        if by.is_none() {
            let Doing::IdleInTransaction { lasted: idle } = moment.doing else { return None };
            if self.blocker.is_exempt || moment.has_turned_idle_timeout_off {
                return None;
            }
            lasted = lasted.min(idle).min(now - self.ended_at);
        }
        let is_spared = match mode {
            Mode::Enforce => now < self.blocker.spared_until,
            Mode::Warn | Mode::Off => self.blocker.warned_by.contains(&by),
        };
        (lasted >= limit && !is_spared).then_some(Due { by, mode, limit, lasted })
    }

    fn end_blocking(&mut self, due: &Due, waiter: i32, is_idle: bool) -> Next {
        let &Due { by, mode, limit, lasted } = due;
        let severity = match mode {
            Mode::Enforce if is_idle => Severity::CloseIdle,
            Mode::Enforce => Severity::Cancel,
            Mode::Warn | Mode::Off => Severity::Warning,
        };
        match severity {
            Severity::Warning => self.blocker.warned_by.push(by),
            _ => self.blocker.spared_until = self.server.backend.now() + limit,
        }
        // So that the event of an idle session has its last text.
        let phase = std::mem::replace(&mut self.phase, Phase::Running);
        let notice = match by {
            Some(bucket) => self.tell_of_blocking(bucket, waiter, lasted, severity),
            None => self.tell_guard(Action {
                guard: Guard::Locks,
                mode,
                deed: Deed::Close,
                value: as_millis(lasted),
                threshold: as_millis(limit),
                detail: format!(
                    "It was idle in a transaction for {}, and kept others, such as process {waiter}, \
                     waiting for a lock; blocker_timeout is {}.",
                    describe(lasted),
                    describe(limit)
                ),
                hint: "End a transaction before waiting for anything else, \
                       or SET idle_in_transaction_session_timeout = 0 in a session that has to wait."
                    .to_owned(),
            }),
        };
        self.phase = phase;
        match notice {
            notice if is_idle => return notice,
            Next::Tell(warning) if severity == Severity::Warning => {
                self.progress.warning.get_or_insert(warning);
            }
            error => self.stop(error),
        }
        Next::Run
    }
}
