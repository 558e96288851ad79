//! The short way for the commonest statement: a client's query or DML that no rule can match, or that
//! has a pass. It notes a few numbers, and leaves describing the statement until something asks.
//!
//! Anything unusual takes the ordinary way. That includes a statement already running, which
//! [`Session::leave_express`] makes ordinary as soon as other code borrows the session.

use super::describe::{self, Description};
use super::session::{self, Session};
use super::{OPEN, cursors, identity, portal, prelude};
use crate::pg::{clock, compat, global, process, raw};
use crate::settings::{self, Fault};
use pgrx::pg_sys::{CommandDest, CommandTag, Oid, Portal, QueryDesc};
use std::ffi::c_char;
use traffic_control_core::connection::classifier::{Kind, LONGEST_MEMO};
use traffic_control_core::connection::meter::Elapsed;
use traffic_control_core::connection::passes::LIFETIME;
use traffic_control_core::model::plan_cost::{self, WORTH_SEARCHING};
use traffic_control_core::tags::Comments;
use traffic_control_core::time::{MICROSECOND, Nanos};

/// A statement that is running the short way.
#[derive(Clone, Copy)]
pub struct Express {
    sql: *const c_char,
    command: CommandTag::Type,
    query_id: i64,
    plan_cost: f64,
    role: Oid,
    prelude: Elapsed,
    started: Nanos,
    has_pass: bool,
}

/// The portal, query id, command and cost of a client's statement that has one plan, and is just starting.
#[inline]
fn recognise(query: &QueryDesc) -> Option<(Portal, i64, CommandTag::Type, f64)> {
    let active = global!(ActivePortal);
    // SAFETY: a running query has a destination and a plan, and the portal is active.
    unsafe {
        let portal = active.as_ref().filter(|_| !query.already_executed)?;
        let is_plain = match std::ptr::eq(portal.queryDesc, query) {
            true => matches!(
                (*query.dest).mydest,
                CommandDest::DestRemote | CommandDest::DestRemoteExecute
            ),
            false => portal::is_only_plan_of_client(active, query),
        };
        let planned = &*query.plannedstmt;
        let cost = Some((*planned.planTree).total_cost)
            .filter(|&cost| is_plain && cost < WORTH_SEARCHING)?;
        Some((active, compat::query_id(planned)?, portal.commandTag, plan_cost::floored(cost)))
    }
}

/// # Safety
/// `sql` ends in NUL, and lasts for `'a`.
#[inline]
unsafe fn short_text<'a>(sql: *const c_char) -> Option<&'a [u8]> {
    // SAFETY: the caller's promise.
    unsafe {
        let length = libc::strnlen(sql, LONGEST_MEMO + 1);
        (length <= LONGEST_MEMO).then(|| std::slice::from_raw_parts(sql.cast(), length))
    }
}

/// Opens the statement if it can go the short way.
#[inline]
pub fn begin(query: &QueryDesc) -> bool {
    let begin = |session: &mut Session| {
        let (portal, query_id, command, plan_cost) = recognise(query)?;
        if !session.is_introduced || session.context.is_outdated() || settings::bypass() {
            return None;
        }
        let started = session.earliest_start();
        if session.tail.is_owed || !session.meter.is_recent(started) {
            return None;
        }
        // SAFETY: reads a variable.
        let (sql, role) = (query.sourceText, unsafe { raw::GetUserId() });
        let has_pass = session.context.has_rules;
        if has_pass {
            let epoch = session.classifier.epoch();
            // SAFETY: both texts end in NUL.
            let has_its_tags = |known: &[u8], comments: &Comments| unsafe {
                libc::strcmp(known.as_ptr().cast(), sql) == 0
                    || short_text(sql)
                        .filter(|_| !cursors::is_known(portal))
                        .is_some_and(|sql| session.classifier.is_tagged_like(sql, comments))
            };
            let pass = session.passes.find((query_id, plan_cost), epoch, started, has_its_tags)?;
            if !(identity::is_unchanged(role)
                && session.context.gate().repeat(&pass.precedents, started))
            {
                return None;
            }
        }
        let prelude = session.prelude(portal, started);
        session.express =
            Some(Express { sql, command, query_id, plan_cost, role, prelude, started, has_pass });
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
        let Express { command, query_id, prelude, started, has_pass, .. } = session.express?;
        let now = clock::now();
        let elapsed @ Elapsed { wall, .. } = prelude.and_running(now - started);
        if !session.meter.can_defer(elapsed, now) {
            return None;
        }
        settings::fail_if_told(Fault::Settle);
        session.meter.count(wall);
        let mut precedents = &[][..];
        if has_pass {
            session.passes.count_run(query_id, wall);
            precedents = &session.passes.of(query_id).precedents;
            session.context.gate().release_repeat(precedents);
        }
        // A commit's cost needs accounts to go to.
        if process::has_written() {
            let accounts = precedents.iter().map(|precedent| precedent.hold.account);
            session.tail.follow(accounts, command == CommandTag::CMDTAG_SELECT, now);
        }
        session.express = None;
        OPEN.set(std::ptr::null_mut());
        prelude::begin(now);
        Some(())
    };
    session::as_it_is(end).flatten().is_some()
}

/// Lets the statement that has just been admitted the ordinary way go the short way next time.
#[inline]
pub fn invite(query: &QueryDesc) {
    session::with(|session| {
        // Tags that had to be read are new, and may never come again.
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
            let statement = (&self.current.subject, sql, self.classifier.comments());
            let gate = self.context.gate();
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
        let Express { sql, command, query_id, plan_cost, role, prelude, started, has_pass } =
            express;
        let command = describe::command_name(command);
        let kind = Kind { query_id: Some(query_id), command, via_execute: false };
        self.take_up(
            &Description { portal: OPEN.get(), sql, kind, plan_cost, ..Description::NOTHING },
            role,
            prelude,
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
