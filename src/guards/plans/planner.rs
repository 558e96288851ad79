//! The planner hook. A watched query is planned freely first, and by its outline only if that gave a bad plan.
//! So the planner's own plan is always there to fall back on.

use super::pass::{self, Pass};
use super::record::{Recorded, record};
use super::state::shielded;
use super::{cached_plans, indexes, raw, session, state, tables, test_modes};
use crate::pg::report::{Fallible, Report, catch};
use crate::pg::{self, NextHook, clock, compat, global, hook, process, subtransaction};
use pgrx::PgSqlErrorCode::ERRCODE_INTERNAL_ERROR;
use pgrx::pg_sys::{self, ParamListInfo, PlannedStmt, Query};
use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::ptr::null_mut;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::guards::plans::Misfit;
use traffic_control_core::guards::plans::outline::Outline;

/// `WHERE CURRENT OF` and scrolling depend on the plan of a cursor.
const CURSOR: c_int =
    (pg_sys::CURSOR_OPT_FAST_PLAN | pg_sys::CURSOR_OPT_SCROLL | pg_sys::CURSOR_OPT_HOLD) as c_int;

#[unsafe(link_section = ".data.every_statement")]
static NEXT: NextHook<pg_sys::planner_hook_type> = NextHook::none();

pub fn install() {
    hook!(planner_hook, plan, NEXT);
}

#[derive(Clone, Copy)]
pub struct PlanRequest {
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    params: ParamListInfo,
}

impl PlanRequest {
    /// # Safety
    /// As for `planner_hook`.
    #[inline(always)]
    unsafe fn pass_on(self) -> *mut PlannedStmt {
        // SAFETY: the caller's promise.
        unsafe {
            NEXT.get().unwrap_or(pg::raw::standard_planner)(
                self.query,
                self.text,
                self.options,
                self.params,
            )
        }
    }
}

#[unsafe(link_section = ".text.every_statement")]
unsafe extern "C-unwind" fn plan(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    params: ParamListInfo,
) -> *mut PlannedStmt {
    let request = PlanRequest { query, text, options, params };
    // SAFETY: passes on the arguments that Postgres gave, from a frame that owns nothing.
    unsafe {
        let is_watched =
            state::flags().is_some_and(|it| it.may_be_watched(compat::id_of_query(&*query)));
        match is_watched || pass::is_under_way() || test_modes::is_on() {
            true => plan_with_care(query, text, options, params),
            false => request.pass_on(),
        }
    }
}

/// # Safety
/// As for `planner_hook`.
#[cold]
#[inline(never)]
unsafe fn plan_with_care(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    params: ParamListInfo,
) -> *mut PlannedStmt {
    let request = PlanRequest { query, text, options, params };
    // SAFETY: the caller's promise, and this frame owns nothing.
    unsafe {
        if pass::is_under_way() {
            return pass::suspended(|| plan(query, text, options, params))
                .unwrap_or_else(|it| it.rethrow());
        }
        // After a fault of ours, whatever plan has been made is used.
        let best = Cell::new(null_mut());
        shielded(|| plan_twice(request, &best));
        if best.get().is_null() { request.pass_on() } else { best.get() }
    }
}

/// # Safety
/// As for `planner_hook`.
unsafe fn plan_twice(request: PlanRequest, best: &Cell<*mut PlannedStmt>) -> Fallible<()> {
    // SAFETY: the caller's promise. The planner changes its query, so the second pass gets a copy.
    unsafe {
        let query_id = compat::id_of_query(&*request.query);
        let may_differ = request.options & CURSOR == 0
            && (*request.query).canSetTag
            && !process::is_in_parallel_mode();
        if !may_differ || session::has_hints(request.text) {
            return Ok(());
        }
        let (Some(shared), Some(enforces)) = (state::shared(), state::enforces_now()?) else {
            return Ok(());
        };
        let again = PlanRequest {
            query: catch(|| raw::copyObjectImpl(request.query.cast()))?.cast(),
            ..request
        };
        let first = Pass::free(test_modes::is_on());
        best.set(first.run(|| request.pass_on())?);
        let planned = &*best.get();
        let Ok(free) = record(planned, &indexes::look_up) else { return Ok(()) };
        if test_modes::is_on() {
            test_modes::plan_again(again, &first, &free, (*planned.planTree).total_cost)?
                .inspect(|&it| best.set(it));
            return Ok(());
        }

        let (key, chosen) =
            (session::key_of(pg::raw::GetUserId(), query_id, &free.outline), free.outline.id());
        let advice =
            shared.plans.advise(&key, chosen, enforces, !session::is_explaining(), clock::now());
        if advice.wants_analyzed {
            shared.plans.note_analyzed(&key, &tables::when_analyzed(&free.leaves), clock::now());
        }
        let Some(usual) = advice.replace_with.filter(|_| !session::may_have_stored_hints()) else {
            if advice.is_probe {
                state::sample_next_run(query_id, 0);
            }
            return Ok(());
        };
        let cpu_before = clock::cpu();
        let forced = plan_by(again, usual, &first, &free, false)?;
        let is_dropped = shared.plans.count_fit(&key, chosen, forced.err(), clock::now());
        // The watch would say so, but it may not run while the guard is off.
        if is_dropped && !shared.plans.flags.is_on.load(Relaxed) {
            Report::note(format!(
                "the pinned plan of query {query_id} no longer fits, and is forgotten"
            ))
            .log();
        }
        if let Ok(forced) = forced {
            keep_cost_within(forced, planned);
            cached_plans::mark_as_replacement(forced, chosen);
            state::sample_next_run(query_id, clock::cpu() - cpu_before);
            best.set(forced);
        }
        Ok(())
    }
}

/// The second pass. Unless it `may_be_the_same`, a plan like the `free` one is a misfit.
///
/// # Safety
/// As for `planner_hook`.
pub unsafe fn plan_by(
    mut request: PlanRequest,
    outline: Outline,
    first: &Pass,
    free: &Recorded,
    may_be_the_same: bool,
) -> Fallible<Result<*mut PlannedStmt, Misfit>> {
    if !outline.is_parallel {
        request.options &= !(pg_sys::CURSOR_OPT_PARALLEL_OK as c_int);
    }
    let second = first.then_by(outline.clone(), free);
    // SAFETY: the caller's promise. The result is a whole plan.
    let made = unsafe {
        let mut forced = run_quietly(&second, request)?.as_mut();
        forced.iter_mut().filter(|_| !outline.uses_jit).for_each(|it| it.jitFlags = 0);
        let fits = |it: &Recorded| {
            outline.admits(&it.outline) && (may_be_the_same || it.outline != free.outline)
        };
        forced.filter(|it| record(it, &indexes::look_up).is_ok_and(|it| fits(&it)))
    };
    let result = match made {
        _ if second.has_lost_an_index() => Err(Misfit::ForGood),
        Some(made) => Ok(std::ptr::from_mut(made)),
        None => Err(Misfit::ThisTime),
    };
    if let Some(flags) = state::flags() {
        if result.is_ok() { &flags.replaced } else { &flags.misfits }.fetch_add(1, Relaxed);
    }
    Ok(result)
}

/// The client has had the notices of any function that planning calls, so it gets no more. Returns null
/// after an internal error, as when a merge join needs an operator that an extension has left out.
///
/// # Safety
/// As for `planner_hook`.
unsafe fn run_quietly(pass: &Pass, request: PlanRequest) -> Fallible<*mut PlannedStmt> {
    let (memory, mut planned) = (global!(CurrentMemoryContext), null_mut());
    subtransaction::attempt(|| {
        // SAFETY: the caller's promise. The plan must outlast the subtransaction, and the level is put back.
        unsafe {
            pg_sys::CurrentMemoryContext = memory;
            let least_sent =
                (&raw mut pg_sys::client_min_messages).replace(pg_sys::PGERROR as c_int);
            let result = pass.run(|| request.pass_on());
            pg_sys::client_min_messages = least_sent;
            match result {
                Err(thrown) if raw::geterrcode() == ERRCODE_INTERNAL_ERROR as c_int => {
                    thrown.discard()
                }
                other => planned = other?,
            }
        }
        Ok(!planned.is_null())
    })?;
    Ok(planned)
}

/// The estimate that misled the planner also inflates the cost of the usual plan. That cost would turn a
/// prepared statement away from its generic plan, and count against a budget.
///
/// # Safety
/// Both are whole plans.
unsafe fn keep_cost_within(forced: *mut PlannedStmt, free: &PlannedStmt) {
    // SAFETY: the caller's promise.
    if let Some((top, free)) = unsafe { (*forced).planTree.as_mut().zip(free.planTree.as_ref()) } {
        top.total_cost = top.total_cost.min(free.total_cost);
        top.startup_cost = top.startup_cost.min(top.total_cost);
    }
}
