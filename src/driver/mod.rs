//! The driver: turns what hooks see into events for the core's state machine, and obeys its answers.

mod backend;
pub mod check_calls;
pub mod checkpoint;
pub mod describe;
mod obey;
mod rule_facts;
mod session;
mod source;
mod state;

pub use obey::{explain_error, is_left_out_of_log, sleep_held_back, with_guards};
pub use source::SourceText;
pub use state::{Connection, peek, quietly, shielded};

use crate::guards::{self, CursorEvent};
use crate::pg::portal::{Portal, RunningPlan};
use crate::pg::process;
use crate::pg::report::Fallible;
use describe::{Description, Treatment, Utility};
use pgrx::pg_sys::TimestampTz;
use traffic_control_core::base::ids::PortalId;
use traffic_control_core::measure::description::Identity;
use traffic_control_core::measure::description::Source as _;
use traffic_control_core::measure::model::Subject;
use traffic_control_core::policy::rules::Facts;
use traffic_control_core::statement::{End, Start};

/// Whose a plan is.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Owner {
    /// It is nested in another statement, or is not governed.
    #[default]
    Other,
    Client,
    /// A function or a commit runs a piece of a client's cursor, outside any statement.
    Cursor,
}

#[inline(always)]
pub fn running_portal() -> Option<PortalId> {
    peek(Connection::running_portal).flatten()
}

/// Whether a hook has nothing to do but call the next.
#[inline(always)]
pub fn is_switched_off() -> bool {
    peek(Connection::is_switched_off).unwrap_or(true)
}

/// Whether no statement is open, and the next is governed.
#[inline(always)]
pub fn governs_next() -> bool {
    state::with(Connection::governs_next) == Some(true)
}

/// For the end of a login, when the user and all its settings are known.
#[cold]
pub fn log_in() -> Fallible<()> {
    if process::serves_a_client() {
        state::start();
        state::with(Connection::follow_settings);
        session::refresh();
        guards::at_login()?;
    }
    Ok(())
}

/// Returns whether [`Connection::end_planning`] must follow.
#[inline(always)]
pub fn begin_planning(source: SourceText, identity: Identity) -> Fallible<bool> {
    let is_governed = governs_next();
    if is_governed {
        session::refresh();
        checkpoint::force_another();
        obey::event(|it| it.begin_planning(source, identity))?;
    }
    Ok(is_governed)
}

/// The one way in. Returns once the statement may run.
#[inline(always)]
fn begin(
    describe: impl FnOnce() -> Description,
    start: Start,
    bound_at: TimestampTz,
) -> Fallible<()> {
    session::refresh();
    checkpoint::force_another();
    let description = describe();
    rule_facts::give_tables(description.identity.tables);
    obey::event(
        #[inline(always)]
        |it| it.begin(&description, start, it.backend().moment_of(bound_at)),
    )
}

/// Keeps the machine code for every other kind of statement out of the hook for queries.
#[inline(never)]
fn begin_other(description: &Description, start: Start, bound_at: TimestampTz) -> Fallible<()> {
    begin(|| *description, start, bound_at)
}

/// The one way out, but for an abort.
#[inline(never)]
#[unsafe(link_section = ".text.every_statement")]
pub fn finish(end: End) -> Fallible<()> {
    obey::event(|it| it.finish(end))
}

/// Opens a statement or a piece of one, if that is what this run of a plan is.
#[inline(always)]
pub fn begin_plan(query: RunningPlan) -> Fallible<Owner> {
    let (Some(portal), Some(plan)) = (query.portal(), query.plan()) else {
        return Ok(Owner::Other);
    };
    let is_cursor = state::with(|it| it.governs_next().then(|| it.knows_cursor(portal.id())));
    let Some(is_cursor) = is_cursor.flatten() else {
        return Ok(if running_portal() == Some(portal.id()) {
            Owner::Client
        } else {
            Owner::Other
        });
    };
    let by_client = portal.is_run_by_client(query);
    if !by_client || is_cursor || query.already_executed {
        return begin_piece(portal, by_client, is_cursor);
    }
    if check_calls::are_all_of(plan) {
        state::with(Connection::discard_cpu);
        return Ok(Owner::Other);
    }
    match portal.only_plan() {
        Some(plan) => begin(
            #[inline(always)]
            || describe::only_plan_of(portal, plan),
            Start::New,
            portal.creation_time,
        )?,
        None => begin_other(&describe::portal(portal), Start::New, portal.creation_time)?,
    }
    Ok(Owner::Client)
}

#[cold]
fn begin_piece(portal: Portal, by_client: bool, is_cursor: bool) -> Fallible<Owner> {
    if !by_client && !is_cursor {
        return Ok(Owner::Other);
    }
    guards::at_cursor(CursorEvent::Runs);
    // A client's COMMIT runs the rest of a cursor WITH HOLD. Only memory and files can stop that.
    let may_stop = by_client || !process::is_in_transaction_block();
    let start = Start::Piece { cursor: Some(portal.id()), may_stop };
    begin_other(&describe::portal(portal), start, portal.creation_time)?;
    Ok(if by_client { Owner::Client } else { Owner::Cursor })
}

/// Opens a utility statement of the client's portal, with its plan if it has one.
pub fn begin_utility(utility: &Utility, portal: Portal, plan: Option<RunningPlan>) -> Fallible<()> {
    let only_checks = plan.and_then(RunningPlan::plan).is_some_and(check_calls::are_all_of);
    let start = match (utility.treatment, plan) {
        (Treatment::Execute, _) if only_checks => return Ok(()),
        (Treatment::Declare, Some(_)) => {
            Portal::active().map_or(Start::New, |it| Start::Declare(it.id()))
        }
        // It found nothing to run, as `CREATE TABLE IF NOT EXISTS ... AS` may.
        (Treatment::ByPlan | Treatment::Execute | Treatment::Declare, None) => Start::Late,
        _ => Start::New,
    };
    let description = plan.map_or(utility.description, |plan| utility.with_plan(plan));
    begin_other(&Description { portal: portal.id(), ..description }, start, portal.creation_time)
}

/// Opens a `FETCH` or `MOVE`. It is the first piece of a portal that was bound but never executed.
pub fn begin_fetch(fetch: &Utility, portal: Portal, cursor: Option<Portal>) -> Fallible<()> {
    guards::at_cursor(CursorEvent::Runs);
    let is_new = |it: &Portal| {
        peek(|connection| connection.knows_cursor(it.id())) == Some(false) && it.awaits_first_run()
    };
    let (description, start) = match cursor.filter(is_new) {
        Some(new) => {
            (Description { may_probe: false, ..describe::portal(new) }, Start::Declare(new.id()))
        }
        None => {
            (fetch.description, Start::Piece { cursor: cursor.map(Portal::id), may_stop: true })
        }
    };
    begin_other(&Description { portal: portal.id(), ..description }, start, portal.creation_time)
}

/// For a plan that starts within the running statement.
pub fn adopt_if_cursor(query: RunningPlan) -> Fallible<()> {
    if let Some(cursor) = query.portal().filter(|it| it.is_opening_for_client()) {
        state::with(|it| it.adopt_cursor(cursor.id()));
    }
    Ok(())
}

/// What rules and the model would see of a statement in this session. `None` if it has no client.
pub fn preview(description: &Description) -> Option<(Facts, Subject)> {
    peek(|_| ())?;
    session::refresh();
    let (facts, subject) = state::with(|it| {
        let classifier = it.classifier();
        (
            classifier.facts_of(description.source.text(), description.identity),
            classifier.subject_of(description),
        )
    })?;
    Some((Facts { tables: rule_facts::tables(description.identity.tables), ..facts }, subject))
}
