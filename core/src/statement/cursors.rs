//! Statements that run in pieces: cursors, and portals that a client reads a few rows at a time.

use super::current::Current;
use super::{Backend, Connection, Next, Server, Start};
use crate::base::ids::{BudgetId, PortalId};
use crate::base::text::Query;
use crate::base::time::Nanos;
use crate::budgets::gate::{Grant, ProbeLimit, Reservation};
use crate::guards::GuardSet;
use crate::layout::Shared;
use crate::measure::description::Source;
use crate::measure::model::{Cost, Ending, Observation};
use crate::policy::rules::Facts;
use bytemuck::Zeroable;
use std::collections::BTreeMap;
use std::rc::Rc;

#[derive(Default)]
struct Cursor {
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

impl Cursors {
    #[inline]
    fn knows(&self, portal: PortalId) -> bool {
        !self.open.is_empty() && self.open.contains_key(&portal)
    }

    /// The cursor of this portal. One that is not known yet is made from `new`.
    fn entry(
        &mut self,
        server: &Server<impl Backend>,
        current: &Current<impl Source>,
        portal: PortalId,
        new: Cursor,
    ) -> &mut Cursor {
        let expected_rows = || server.backend.watch_cursor(portal);
        self.open.entry(portal).or_insert_with(|| Cursor {
            expected_rows: expected_rows(),
            query: Some(current.query()),
            ..new
        })
    }

    /// Notes a cursor that the running statement opens, whose later pieces will have its budgets.
    fn open_with_facts(
        &mut self,
        server: &Server<impl Backend>,
        current: &mut Current<impl Source>,
        portal: PortalId,
        is_adopted: bool,
    ) {
        if self.shared_facts.as_ref().is_none_or(|(of, _)| *of != current.started) {
            self.shared_facts = Some((current.started, Rc::new(current.facts().clone())));
        }
        let facts = self.shared_facts.as_ref().map(|(_, facts)| Rc::clone(facts));
        self.entry(server, current, portal, Cursor { facts, is_adopted, ..Cursor::default() });
    }

    /// For a statement that has been admitted.
    pub fn note_opened(
        &mut self,
        server: &Server<impl Backend>,
        current: &mut Current<impl Source>,
    ) {
        if let Some(portal) = current.cursor {
            current.may_defer = false;
            if !self.knows(portal) {
                self.open_with_facts(server, current, portal, false);
            }
        }
    }

    /// What the cursor's earlier pieces used.
    pub fn used_by(&self, cursor: Option<PortalId>) -> Cost {
        cursor.and_then(|portal| self.open.get(&portal)).map_or_else(Cost::default, |it| it.used)
    }

    /// For a piece that has just ended.
    pub fn note_piece(
        &mut self,
        server: &Server<impl Backend>,
        current: &Current<impl Source>,
        grant: &Grant,
        piece: Observation,
        reserved: Vec<Reservation>,
    ) {
        let portal = match current.cursor {
            // An abort may have closed it already.
            Some(cursor) if !self.knows(cursor) => return give_back(server.shared, &reserved),
            Some(cursor) => cursor,
            None => current.description.portal,
        };
        let cursor = self.entry(server, current, portal, Cursor::default());
        cursor.used += piece.used;
        cursor.probe = cursor.probe.or(ProbeLimit::of(grant, &server.policy));
        cursor.warned.extend(grant.holds.iter().filter_map(|it| it.account.warned_by()));
        cursor.refunds_end = cursor.refunds_end.or(reserved.iter().map(|it| it.drained_at).min());
        cursor.reserved.extend(reserved);
        let whole = cursor.first.get_or_insert(piece);
        if piece.kind == Ending::Failed || whole.kind == Ending::Trivial {
            whole.kind = piece.kind;
        }
    }
}

fn give_back(shared: &Shared, reserved: &[Reservation]) {
    reserved.iter().for_each(|it| it.account.correct_debt(&shared.budgets, it.amount, 0));
}

impl<B: Backend, G: GuardSet> Connection<B, G> {
    #[inline]
    pub fn knows_cursor(&self, portal: PortalId) -> bool {
        self.cursors.knows(portal)
    }

    /// A function may open a cursor for the client to fetch. Those fetches have its statement's budgets.
    pub fn adopt_cursor(&mut self, portal: PortalId) {
        if self.current.classifier.has_rules() && !self.cursors.knows(portal) {
            self.cursors.open_with_facts(&self.server, &mut self.current, portal, true);
        }
    }

    /// Opens a statement that is past refusing.
    #[cold]
    pub(super) fn resume(&mut self, start: Start, now: Nanos) -> Next {
        let (portal, may_stop) = match start {
            Start::Piece { cursor, may_stop } => (cursor, may_stop),
            Start::New | Start::Declare(_) | Start::Late => (None, false),
        };
        let Self { server, current, .. } = self;
        (current.may_defer, current.may_stop, current.cursor, current.cursor_query) =
            (false, may_stop, portal, None);
        // A FETCH says nothing of the plan, while a portal whose first piece was short still has it.
        let new = Cursor { is_adopted: current.description.plan_cost == 0.0, ..Cursor::default() };
        let cursor = portal.map(|portal| self.cursors.entry(server, current, portal, new));
        current.cursor_query = cursor.as_ref().and_then(|it| it.query);
        match cursor.as_ref().and_then(|it| it.facts.as_ref()) {
            Some(facts) => current.classify_by_facts(server, facts),
            None => current.classify(server),
        }
        if start == Start::Late {
            current.count_matches(server);
        }
        let (gate, grant) = (server.gate(), &mut self.grant);
        let warned = cursor.as_ref().map_or(&[][..], |cursor| &cursor.warned);
        gate.resume(current.claims(), warned, grant, now);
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

    pub fn cursor_closed(&mut self, portal: PortalId, is_at_end: bool, rows_read: u64) {
        let Some(cursor) = self.cursors.open.remove(&portal) else {
            return;
        };
        let now = self.server.backend.now();
        if cursor.refunds_end.is_some_and(|end| now < end) {
            give_back(self.server.shared, &cursor.reserved);
        }
        if let Some(first) = cursor.first.filter(|_| !cursor.is_adopted) {
            // A client that asks for one row of one never sees the end.
            let is_whole = is_at_end || rows_read as f64 >= cursor.expected_rows;
            let kind = if is_whole { first.kind } else { Ending::Failed };
            let whole = Observation { used: cursor.used, kind, ..first };
            self.server
                .shared
                .budgets
                .model
                .learn_with_query(&whole, now, || cursor.query.unwrap_or_else(Query::zeroed));
        }
    }
}
