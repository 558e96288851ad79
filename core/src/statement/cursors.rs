//! Statements that run in pieces: cursors, and portals that a client reads a few rows at a time.

use super::{Backend, Connection, Next, PortalId, Start};
use crate::gate::{ProbeLimit, Reservation};
use crate::model::{Cost, Ending, Observation};
use crate::policy::BudgetId;
use crate::rules::Facts;
use crate::shared::text::Query;
use crate::time::Nanos;
use bytemuck::Zeroable;
use std::collections::BTreeMap;
use std::rc::Rc;

#[derive(Default)]
pub(super) struct Cursor {
    /// Those of the statement that opened it. A portal needs none, as each piece has the same text.
    facts: Option<Rc<Facts>>,
    /// That statement's text, which is gone by the time the cursor closes.
    query: Option<Query>,
    /// By all its pieces so far.
    used: Cost,
    probe: Option<ProbeLimit>,
    /// The budgets that warned about its first piece.
    warned: Vec<BudgetId>,
    reserved: Vec<Reservation>,
    /// When what its first piece reserved has drained.
    refunds_end: Option<Nanos>,
    expected_rows: f64,
    /// Its first piece. The model hears of the whole when it closes.
    first: Option<Observation>,
    /// The plan is not that of the statement that opened it, so it has nothing to teach.
    is_adopted: bool,
}

#[derive(Default)]
pub(super) struct Cursors {
    open: BTreeMap<PortalId, Cursor>,
    /// The facts of the statement that started at this time, which all its cursors share.
    shared_facts: Option<(Nanos, Rc<Facts>)>,
}

impl<B: Backend> Connection<B> {
    #[inline]
    pub fn knows_cursor(&self, portal: PortalId) -> bool {
        !self.cursors.open.is_empty() && self.cursors.open.contains_key(&portal)
    }

    fn cursor(&mut self, portal: PortalId, new: impl FnOnce(&mut Self) -> Cursor) -> &mut Cursor {
        if !self.knows_cursor(portal) {
            let expected_rows = self.server.backend.watch_cursor(portal);
            let cursor = Cursor { expected_rows, query: Some(self.query()), ..new(self) };
            self.cursors.open.insert(portal, cursor);
        }
        self.cursors.open.entry(portal).or_default()
    }

    pub(super) fn query_of_cursor(&self) -> Option<&Query> {
        self.cursors.open.get(&self.statement.cursor?)?.query.as_ref()
    }

    fn shared_facts(&mut self) -> Option<Rc<Facts>> {
        let started = self.statement.started;
        if self.cursors.shared_facts.as_ref().is_none_or(|(of, _)| *of != started) {
            self.cursors.shared_facts = Some((started, Rc::new(self.facts().clone())));
        }
        self.cursors.shared_facts.as_ref().map(|(_, facts)| Rc::clone(facts))
    }

    /// Notes the cursor that an admitted statement opens.
    pub(super) fn enter_cursor(&mut self) {
        if let Some(portal) = self.statement.cursor {
            self.statement.may_defer = false;
            self.cursor(portal, |it| Cursor { facts: it.shared_facts(), ..Cursor::default() });
        }
    }

    /// By the earlier pieces of the running statement.
    pub(super) fn used_by_cursor(&self) -> Cost {
        let cursor = self.statement.cursor.and_then(|portal| self.cursors.open.get(&portal));
        cursor.map_or_else(Cost::default, |cursor| cursor.used)
    }

    /// A function may open a cursor for the client to fetch. Those fetches have its statement's budgets.
    pub fn adopt_cursor(&mut self, portal: PortalId) {
        if self.classifier.has_rules() {
            let is_adopted = true;
            self.cursor(portal, |it| Cursor {
                facts: it.shared_facts(),
                is_adopted,
                ..Cursor::default()
            });
        }
    }

    /// Opens a statement that is past refusing.
    #[cold]
    pub(super) fn resume(&mut self, start: Start, now: Nanos) -> Next {
        let (portal, may_stop) = match start {
            Start::Piece { cursor, may_stop } => (cursor, may_stop),
            Start::New | Start::Declare(_) | Start::Late => (None, false),
        };
        (self.statement.may_defer, self.statement.cursor) = (false, portal);
        self.statement.may_pause = may_stop;
        // A FETCH says nothing of the plan, while a portal whose first piece was short still has it.
        let is_adopted = self.statement.description.plan_cost == 0.0;
        let new = |_: &mut Self| Cursor { is_adopted, ..Cursor::default() };
        match portal.and_then(|portal| self.cursor(portal, new).facts.clone()) {
            Some(facts) => {
                let (policy, date) = (&self.server.policy, self.server.backend.date());
                self.classifier.classify_by_facts(policy, &facts, date);
            }
            None => self.classify(),
        }
        if start == Start::Late {
            self.count_matches();
        }
        let (gate, grant) = (self.server.gate(), &mut self.grant);
        let cursor = portal.and_then(|portal| self.cursors.open.get_mut(&portal));
        let warned = cursor.as_ref().map_or(&[][..], |cursor| &cursor.warned);
        gate.resume(self.classifier.claims(), warned, grant, now);
        if let Some(cursor) = cursor {
            cursor.reserved.retain(|Reservation { account, amount, .. }| {
                let hold = grant.holds.iter_mut().find(|hold| hold.account == *account);
                hold.map(|hold| hold.reserved += amount).is_none()
            });
            cursor.probe.inspect(|probe| probe.resume(gate.policy, grant));
        }
        if start == Start::Late {
            gate.count_admission(grant);
        }
        if !may_stop {
            grant.cutoffs = [None; 2];
        }
        self.open(now)
    }

    /// For a piece that has just ended.
    pub(super) fn keep_for_cursor(&mut self, piece: Observation, reserved: Vec<Reservation>) {
        let portal = match self.statement.cursor {
            // An abort may have closed it already.
            Some(cursor) if !self.knows_cursor(cursor) => return self.give_back(&reserved),
            Some(cursor) => cursor,
            None => self.statement.description.portal,
        };
        let probe = ProbeLimit::of(&self.grant, &self.server.policy);
        let warned: Vec<_> =
            self.grant.holds.iter().filter_map(|it| it.account.warned_by()).collect();
        let cursor = self.cursor(portal, |_| Cursor::default());
        cursor.used += piece.used;
        cursor.probe = cursor.probe.or(probe);
        cursor.warned.extend(warned);
        cursor.refunds_end = cursor.refunds_end.or(reserved.iter().map(|it| it.drained_at).min());
        cursor.reserved.extend(reserved);
        let whole = cursor.first.get_or_insert(piece);
        if piece.kind == Ending::Failed || whole.kind == Ending::Trivial {
            whole.kind = piece.kind;
        }
    }

    pub fn cursor_closed(&mut self, portal: PortalId, is_at_end: bool, rows_read: u64) {
        let Some(cursor) = self.cursors.open.remove(&portal) else {
            return;
        };
        let now = self.server.backend.now();
        if cursor.refunds_end.is_some_and(|end| now < end) {
            self.give_back(&cursor.reserved);
        }
        if let Some(first) = cursor.first.filter(|_| !cursor.is_adopted) {
            // A client that asks for one row of one never sees the end.
            let is_whole = is_at_end || rows_read as f64 >= cursor.expected_rows;
            let kind = if is_whole { first.kind } else { Ending::Failed };
            let whole = Observation { used: cursor.used, kind, ..first };
            self.learn(&whole, now, || cursor.query.unwrap_or_else(Query::zeroed));
        }
    }

    fn give_back(&self, reserved: &[Reservation]) {
        for Reservation { account, amount, .. } in reserved {
            account.correct_debt(self.server.shared, *amount, 0);
        }
    }
}
