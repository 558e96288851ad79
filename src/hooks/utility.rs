//! The `ProcessUtility` hook: every statement that is not a query or DML.

use super::query_ids;
use crate::driver::describe::{Treatment, Utility};
use crate::driver::{self, Connection, quietly, shielded};
use crate::guards;
use crate::pg::node::Node;
use crate::pg::portal::{Portal, RunningPlan};
use crate::pg::report::{Fallible, catch};
use crate::pg::{Local, NextHook, commands, global, hook, process, raw};
use pgrx::pg_sys::{
    self, DestReceiver, ErrorContextCallback, ParamListInfo, PlannedStmt, ProcessUtilityContext,
    QueryCompletion, QueryEnvironment,
};
use std::cell::Cell;
use std::ffi::c_char;
use traffic_control_core::statement::End;

/// A library that hooks in after us may run a statement itself, so we hook in again on top of it.
/// Each time takes an entry point of its own, to know which hook comes next.
static LAYERS: [pg_sys::ProcessUtility_hook_type; 6] = [
    Some(process::<0>),
    Some(process::<1>),
    Some(process::<2>),
    Some(process::<3>),
    Some(process::<4>),
    Some(process::<5>),
];
static NEXT: [NextHook<pg_sys::ProcessUtility_hook_type>; 6] = [const { NextHook::none() }; 6];
static LAYERS_USED: Local<Cell<usize>> = Local(Cell::new(0));
/// The layer that governs. Those below it pass statements on.
static OUTERMOST: Local<Cell<usize>> = Local(Cell::new(0));

/// A statement whose admission waits for its plan, with the portal and error context that it began in.
type Awaiting = (Utility, Portal<'static>, *mut ErrorContextCallback);
#[unsafe(link_section = ".data.every_statement")]
static AWAITING_PLAN: Local<Cell<Option<Awaiting>>> = Local(Cell::new(None));

/// Makes us the first to see a utility statement, unless we are. No statement may be running.
pub fn install() {
    let address = |hook: pg_sys::ProcessUtility_hook_type| hook.map(|it| it as usize);
    let (first, used) = (address(global!(ProcessUtility_hook)), LAYERS_USED.get());
    if let Some(layer) = LAYERS[..used].iter().position(|&ours| address(ours) == first) {
        OUTERMOST.set(layer);
    } else if let Some(&Some(entry)) = LAYERS.get(used) {
        hook!(ProcessUtility_hook, entry, NEXT[used]);
        OUTERMOST.set(LAYERS_USED.replace(used + 1));
    }
}

#[inline]
pub fn awaits_plan() -> bool {
    AWAITING_PLAN.get().is_some()
}

#[inline]
pub fn awaiting_plan() -> Option<Utility> {
    AWAITING_PLAN.get().map(|(utility, ..)| utility)
}

/// Functions and triggers run their queries in an error context of their own, so a query that starts
/// in the statement's context is the statement's plan.
pub fn begin_if_its_plan(query: RunningPlan) -> Fallible<()> {
    match AWAITING_PLAN.get() {
        Some((utility, portal, context)) if context == global!(error_context_stack) => {
            AWAITING_PLAN.set(None);
            driver::begin_utility(&utility, portal, Some(query))
        }
        _ => Ok(()),
    }
}

#[allow(clippy::too_many_arguments)]
unsafe extern "C-unwind" fn process<const LAYER: usize>(
    planned: *mut PlannedStmt,
    text: *const c_char,
    read_only_tree: bool,
    context: ProcessUtilityContext::Type,
    params: ParamListInfo,
    environment: *mut QueryEnvironment,
    destination: *mut DestReceiver,
    completion: *mut QueryCompletion,
) {
    let is_top_level = context == ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL;
    let next = NEXT[LAYER].get().unwrap_or(raw::standard_ProcessUtility);
    // SAFETY: passes on the arguments that Postgres gave, from a frame that owns nothing.
    unsafe {
        let next = || {
            // As late as we can: the hooks before this one may change the statement, or the user.
            if let Some(statement) = Node::new((*planned).utilityStmt).filter(|_| LAYER == 0) {
                shielded(|| guards::before_utility(statement, context));
            }
            next(
                planned,
                text,
                read_only_tree,
                context,
                params,
                environment,
                destination,
                completion,
            )
        };
        if LAYER != OUTERMOST.get() {
            return next();
        }
        govern(Node::new(planned).filter(|_| is_top_level), text, || {
            let statement = Node::new((*planned).utilityStmt);
            match statement.is_some_and(|it| commands::is_explain_with(it, b"verbose")) {
                true => query_ids::hidden_from(next),
                false => next(),
            }
        });
    }
}

/// # Safety
/// No frame between `run` and Postgres owns anything to drop.
unsafe fn govern(planned: Option<Node<PlannedStmt>>, text: *const c_char, run: impl FnOnce()) {
    // SAFETY: the caller's promise. `planned` is not used once the statement has begun, which may free it.
    unsafe {
        match planned.and_then(|planned| shielded(|| begin(planned, text))) {
            None | Some(Treatment::Free) => run(),
            Some(Treatment::FreeAndCostly) => {
                run();
                quietly(Connection::discard_cpu);
            }
            Some(Treatment::LikeCommit) => {
                run();
                quietly(|it| it.charge_commit(false));
            }
            Some(_) => {
                if let Err(thrown) = catch(run) {
                    AWAITING_PLAN.set(None);
                    let thrown = driver::explain_error(thrown);
                    // Between the transactions of a VACUUM, no abort will follow.
                    if !process::is_in_transaction() {
                        quietly(Connection::abandon);
                    }
                    thrown.rethrow();
                }
                shielded(end);
            }
        }
    }
}

fn begin(planned: Node<PlannedStmt>, text: *const c_char) -> Fallible<Option<Treatment>> {
    // One of several plans was added by a rewrite rule.
    let portal = Portal::active().filter(|it| it.plans().count() == 1 && driver::governs_next());
    let Some((portal, statement)) = portal.zip(planned.child(|it| it.utilityStmt)) else {
        return Ok(None);
    };
    let treatment = Treatment::of(statement);
    let utility = || Utility::new(planned, text, portal.commandTag, treatment);
    match treatment {
        Treatment::Free | Treatment::FreeAndCostly | Treatment::LikeCommit => {}
        Treatment::ByAverage => driver::begin_utility(&utility(), portal, None)?,
        Treatment::ByPlan | Treatment::Execute | Treatment::Declare => {
            AWAITING_PLAN.set(Some((utility(), portal, global!(error_context_stack))));
        }
        Treatment::Fetch => {
            driver::begin_fetch(&utility(), portal, statement.cast().and_then(Portal::fetched_by))?
        }
    }
    Ok(Some(treatment))
}

fn end() -> Fallible<()> {
    if let Some((utility, portal, _)) = AWAITING_PLAN.take() {
        driver::begin_utility(&utility, portal, None)?;
    }
    driver::finish(End::Finished)
}
