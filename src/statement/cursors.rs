//! Statements that run in pieces: cursors, and portals that a client reads a few rows at a time.

use super::describe::Description;
use super::{OPEN, portal, session};
use crate::hooks::quietly;
use crate::pg::{Local, clock};
use crate::shmem;
use pgrx::pg_sys::{self, MemoryContextCallback, Portal, PortalStatus, QueryDesc};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::c_void;
use std::rc::Rc;
use traffic_control_core::gate::{Account, Hold, Probation, Reservation};
use traffic_control_core::model::{Cost, Lesson, LessonKind};
use traffic_control_core::policy::BudgetId;
use traffic_control_core::rules::Facts;
use traffic_control_core::time::Nanos;

#[derive(Clone, Default)]
pub struct Cursor {
    /// Those of the statement that opened it. A portal needs none, as each piece has the same text.
    pub facts: Option<Rc<Facts>>,
    /// By all its pieces so far.
    pub used: Cost,
    pub probe: Option<Probation>,
    /// The budgets that warned about its first piece.
    pub warned: Vec<BudgetId>,
    reserved: Vec<Reservation>,
    /// When what its first piece reserved has drained.
    refunds_end: Option<Nanos>,
    expected_rows: f64,
    /// What its first piece would have taught. The model hears of the whole when it closes.
    lesson: Option<Lesson>,
    /// The plan is not that of the statement that opened it, so it has nothing to teach.
    adopted: bool,
}

static CURSORS: Local<RefCell<BTreeMap<Portal, Cursor>>> = Local(RefCell::new(BTreeMap::new()));

#[inline]
pub fn is_known(portal: Portal) -> bool {
    CURSORS.borrow().contains_key(&portal)
}

fn remember(portal: Portal, cursor: Cursor) {
    // SAFETY: the portal is alive. Its memory goes when it does, however that happens, and takes the
    // callback with it.
    unsafe {
        let memory = (*portal).portalContext;
        let callback: *mut MemoryContextCallback =
            pg_sys::MemoryContextAllocZero(memory, size_of::<MemoryContextCallback>()).cast();
        (*callback).func = Some(closed);
        (*callback).arg = portal.cast();
        pg_sys::MemoryContextRegisterResetCallback(memory, callback);
    }
    let expected_rows = portal::expected_rows(portal);
    CURSORS.borrow_mut().insert(portal, Cursor { expected_rows, ..cursor });
}

unsafe extern "C-unwind" fn closed(portal: *mut c_void) {
    let portal: Portal = portal.cast();
    // SAFETY: a portal is freed after its memory.
    let (at_end, rows_read) = unsafe { ((*portal).atEnd, (*portal).portalPos) };
    quietly(|| {
        let cursor = CURSORS.borrow_mut().remove(&portal);
        if let Some(cursor) = &cursor
            && cursor.refunds_end.is_some_and(|end| clock::now() < end)
        {
            give_back(&cursor.reserved);
        }
        if let Some(cursor @ Cursor { lesson: Some(lesson), adopted: false, .. }) = cursor {
            // A client that asks for one row of one never sees the end.
            let is_whole = at_end || rows_read as f64 >= cursor.expected_rows;
            let kind = if is_whole { lesson.kind } else { LessonKind::Failed };
            learn(&Lesson { used: cursor.used, kind, ..lesson });
        }
    });
}

fn learn(lesson: &Lesson) {
    if let Some(segment) = shmem::segment() {
        segment.shared.learn(lesson, clock::now(), segment);
    }
}

fn give_back(reserved: &[Reservation]) {
    if let Some(segment) = shmem::segment() {
        for Reservation { account, amount, .. } in reserved {
            account.correct_debt(&segment.shared, *amount, 0);
        }
    }
}

/// Moves what is left of the cursor's estimate to the piece that has these holds.
pub fn hand_reserved_to(cursor: Portal, holds: &mut [Hold]) {
    if let Some(cursor) = CURSORS.borrow_mut().get_mut(&cursor) {
        cursor.reserved.retain(|Reservation { account, amount, .. }| {
            let hold = holds.iter_mut().find(|hold| hold.account == *account);
            hold.map(|hold| hold.reserved += amount).is_none()
        });
    }
}

fn facts_of_open_statement() -> Option<Rc<Facts>> {
    session::with(|session| {
        if session.current.shared_facts.is_none() {
            session.current.shared_facts = Some(Rc::new(session.facts().clone()));
        }
        session.current.shared_facts.clone()
    })
}

/// The open statement is the first piece of this cursor.
pub fn declare(cursor: Portal) {
    let facts = facts_of_open_statement();
    remember(cursor, Cursor { facts, ..Cursor::default() });
    session::with(|session| {
        (session.current.may_defer, session.current.cursor) = (false, Some(cursor))
    });
}

/// A function may open a cursor for the client to fetch. Those fetches have its statement's budgets.
#[inline]
pub fn adopt_if_opening(query: &QueryDesc) {
    // SAFETY: the portal is the active one.
    let is_opening = |&portal: &Portal| unsafe {
        (*portal).status == PortalStatus::PORTAL_DEFINED && (*portal).visible
    };
    if let Some(cursor) =
        portal::running(query).filter(|&portal| portal != OPEN.get()).filter(is_opening)
        && session::with(|session| session.context.has_rules)
    {
        let facts = facts_of_open_statement();
        remember(cursor, Cursor { facts, adopted: true, ..Cursor::default() });
    }
}

/// What is known of a cursor of which `piece` is about to run.
pub fn recall(cursor: Portal, piece: &Description) -> Cursor {
    if !is_known(cursor) {
        // A FETCH says nothing of the plan, while a portal whose first piece was short still has it.
        let adopted = piece.plan_cost == 0.0;
        remember(cursor, Cursor { adopted, ..Cursor::default() });
    }
    CURSORS.borrow().get(&cursor).cloned().unwrap_or_default()
}

/// Teaches the model about the statement that just ended, unless more pieces of it may follow.
pub fn learn_now_or_at_close(lesson: Lesson, suspended: bool) {
    let (portal, cursor, probe, reserved) = session::with(|session| {
        let probe = Probation::of(&session.grant, &session.context.policy);
        let current = &mut session.current;
        (
            current.description.portal,
            current.cursor,
            probe,
            std::mem::take(&mut current.still_reserved),
        )
    });
    let cursor = match cursor {
        Some(cursor) => cursor,
        None if suspended => {
            remember(portal, Cursor::default());
            portal
        }
        None => return learn(&lesson),
    };
    let warned: Vec<_> =
        session::with(|session| session.tail.last.iter().filter_map(Account::warned_by).collect());
    let mut cursors = CURSORS.borrow_mut();
    let Some(cursor) = cursors.get_mut(&cursor) else {
        return give_back(&reserved);
    };
    cursor.used += lesson.used;
    cursor.probe = cursor.probe.or(probe);
    cursor.warned.extend(warned);
    cursor.refunds_end = cursor.refunds_end.or(reserved.iter().map(|it| it.drained_at).min());
    cursor.reserved.extend(reserved);
    let whole = cursor.lesson.get_or_insert(lesson);
    if lesson.kind == LessonKind::Failed || whole.kind == LessonKind::Trivial {
        whole.kind = lesson.kind;
    }
}
