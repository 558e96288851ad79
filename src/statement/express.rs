//! The short way for the commonest statement: a client's `SELECT` that no rule can match, or that has
//! a pass. It notes a few numbers, and leaves describing the statement until something asks.
//!
//! Anything unusual takes the ordinary way. That includes a statement already running, which
//! [`Session::leave_express`] makes ordinary as soon as other code borrows the session.

use super::describe::Description;
use super::session::{self, Session};
use super::{OPEN, PLANNING, identity};
use crate::pg::{clock, compat, global, process, raw};
use crate::settings::{self, Fault};
use pgrx::pg_sys::{CommandDest, CommandTag, Oid, Portal, QueryDesc};
use std::ffi::c_char;
use traffic_control_core::connection::classifier::{Kind, LONGEST_MEMO};
use traffic_control_core::connection::passes::LIFETIME;
use traffic_control_core::model::plan_cost::{self, PENALTY};
use traffic_control_core::time::{MICROSECOND, Nanos};

/// A statement that is running the short way.
#[derive(Clone, Copy)]
pub struct Express {
    sql: *const c_char,
    query_id: i64,
    plan_cost: f64,
    role: Oid,
    started: Nanos,
    has_pass: bool,
}

/// The portal, query id and cost of a client's plain `SELECT`.
#[inline]
fn recognise(query: &QueryDesc) -> Option<(Portal, i64, f64)> {
    let portal = global!(ActivePortal);
    // SAFETY: a running query has a destination and a plan, and the portal is active.
    unsafe {
        let is_plain = matches!(
            (*query.dest).mydest,
            CommandDest::DestRemote | CommandDest::DestRemoteExecute
        ) && !query.already_executed
            && portal.as_ref().is_some_and(|portal| {
                std::ptr::eq(portal.queryDesc, query)
                    && portal.commandTag == CommandTag::CMDTAG_SELECT
            });
        let planned = &*query.plannedstmt;
        let cost =
            Some((*planned.planTree).total_cost).filter(|&cost| is_plain && cost < PENALTY)?;
        Some((portal, compat::query_id(planned)?, plan_cost::floored(cost)))
    }
}

/// Opens the statement if it can go the short way.
#[inline]
pub fn begin(query: &QueryDesc) -> bool {
    let begin = |session: &mut Session| {
        let (portal, query_id, plan_cost) = recognise(query)?;
        if !session.is_introduced || session.context.is_outdated() || settings::bypass() {
            return None;
        }
        let started = session.message_arrived().max(PLANNING.get().ended);
        if session.tail.is_owed || !session.meter.is_recent(started) {
            return None;
        }
        // SAFETY: reads a variable.
        let (sql, role) = (query.sourceText, unsafe { raw::GetUserId() });
        let has_pass = session.context.has_rules;
        if has_pass {
            // SAFETY: both texts end in NUL.
            let is_its_text =
                |known: &[u8]| unsafe { libc::strcmp(known.as_ptr().cast(), sql) } == 0;
            let pass = (session.passes).find(
                (query_id, plan_cost),
                session.classifier.epoch(),
                started,
                is_its_text,
            )?;
            if !(identity::is_unchanged(role)
                && session.context.gate().repeat(&pass.precedents, started))
            {
                return None;
            }
        }
        session.express = Some(Express { sql, query_id, plan_cost, role, started, has_pass });
        session.streak.end();
        OPEN.set(portal);
        settings::fail_if_told(Fault::Admit);
        Some(())
    };
    session::as_it_is(begin).flatten().is_some()
}

/// Ends the statement if it is still going the short way, and was short.
#[inline]
pub fn end() -> bool {
    let end = |session: &mut Session| {
        let Express { query_id, started, has_pass, .. } = session.express?;
        let now = clock::now();
        let wall = (now - started).max(0) + PLANNING.get().time;
        // A commit's cost needs accounts to go to.
        if !session.meter.can_defer(wall, now) || (has_pass && process::has_written()) {
            return None;
        }
        settings::fail_if_told(Fault::Settle);
        session.meter.count(wall);
        if has_pass {
            session.passes.count_run(query_id, wall);
            session.context.gate().release_repeat(&session.passes.of(query_id).precedents);
        }
        session.express = None;
        OPEN.set(std::ptr::null_mut());
        PLANNING.set(super::Planning::none_until(now));
        Some(())
    };
    session::as_it_is(end).flatten().is_some()
}

/// Lets the statement that has just been admitted the ordinary way go the short way next time.
#[inline]
pub fn invite(query: &QueryDesc) {
    session::with(|session| {
        // A text that was scanned is new, and most new texts never come again.
        if session.context.has_rules
            && session.current.may_defer
            && !session.classifier.is_described()
            && recognise(query).is_some()
        {
            session.give_pass();
        }
    });
}

impl Session {
    #[inline(never)]
    fn give_pass(&mut self) {
        let sql = self.current.description.text().sql;
        let expiry = self.classifier.matches().valid_until();
        if sql.len() <= LONGEST_MEMO
            && expiry.is_none_or(|expiry| expiry > clock::date() + LIFETIME / MICROSECOND)
        {
            let (statement, gate) = ((&self.current.subject, sql), self.context.gate());
            (self.passes).give(
                statement,
                (&gate, &self.grant),
                &mut self.meter,
                self.classifier.epoch(),
                self.current.started,
            );
        }
    }

    /// Fills in what the ordinary way would have for a statement that began the short way.
    #[cold]
    pub fn leave_express(&mut self, express: Express) {
        let Express { sql, query_id, plan_cost, role, started, has_pass } = express;
        let kind = Kind { query_id: Some(query_id), command: "SELECT", via_execute: false };
        self.take_up(
            &Description { portal: OPEN.get(), sql, kind, plan_cost, ..Description::NOTHING },
            role,
        );
        self.current.started = started;
        self.classifier.skip();
        if has_pass {
            let precedents = self.passes.of(query_id).precedents.iter();
            self.grant.holds.extend(precedents.map(|precedent| precedent.hold));
            self.passes.withdraw(query_id);
        } else {
            self.follow_session_settings();
        }
    }
}
