//! `explain`: what would happen to a statement, found by planning it.

use super::cooperate::consult;
use crate::call::{Call, row};
use crate::driver::describe::{self, Description, Treatment, Utility};
use crate::driver::{self, check_calls};
use crate::pg::node;
use crate::pg::report::{Fallible, Report, catch};
use crate::pg::{clock, compat, items, plan_cost, raw, tag};
use crate::settings;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, Datum, Node, Oid, PlannedStmt, RawParseMode, RawStmt};
use serde_json::Value;
use std::ffi::{c_char, c_void};
use std::ptr::{null, null_mut};
use traffic_control_core::base::time::as_millis;
use traffic_control_core::policy::config::Mode;
use traffic_control_core::policy::rules::Matches;

pub fn explain(call: &Call) -> Fallible<Datum> {
    // SAFETY: the argument is a C string that lasts for the call.
    let described = call.c_string(0).map(|sql| unsafe { describe_text(sql) }).transpose()?;
    let policy = call.policy();
    let governed = described.flatten().filter(|_| policy.settings.enabled && !settings::bypass());
    let Some((facts, subject)) = governed.as_ref().and_then(driver::preview) else {
        return call.return_rows([]);
    };
    let estimate = call.segment.shared.budgets.model.forecast(&subject).estimate;
    let tags = Value::Object(
        facts.tags.iter().map(|(key, value)| (key.to_owned(), value.into())).collect(),
    );
    let mut matches = Matches::default();
    policy.rules.find(&facts, clock::date(), &mut matches);
    if matches.iter().next().is_none() {
        let estimate_ms = as_millis(estimate.cpu);
        return call.return_rows([
            row! { tags: tags, estimate_ms: estimate_ms, admitted: true, query_id: facts.query_id },
        ]);
    }
    call.return_rows(matches.iter().map(|matched| {
        let budget = &policy.budgets[matched.budget];
        let estimate = estimate.by(budget.spec.measure);
        let cause = consult(call, &policy, budget, matched.key, estimate).err();
        row! {
            budget: budget.spec.name,
            key: matched.key,
            tags: tags,
            estimate_ms: as_millis(estimate),
            admitted: cause.is_none() || budget.spec.mode != Mode::Enforce,
            reason: cause.map(|cause| cause.explain(budget).reason),
            mode: budget.spec.mode.name(),
            query_id: facts.query_id,
        }
    }))
}

/// `None` for a statement that is never refused.
///
/// # Safety
/// `sql` is a C string that outlives the result.
unsafe fn describe_text(sql: *const c_char) -> Fallible<Option<Description>> {
    // SAFETY: the caller's promise. All the nodes are in the call's memory.
    unsafe {
        let mut statements = items::<RawStmt>(quoting(sql, || {
            raw::raw_parser(sql, RawParseMode::RAW_PARSE_DEFAULT)
        })?);
        let (Some(statement), None) = (statements.next(), statements.next()) else {
            return Err(Report::invalid_argument(
                "Traffic Control: explain() takes exactly one statement",
            )
            .error());
        };
        let command = pg_sys::CreateCommandTag((*statement).stmt);
        let plans = plan_statement(copy(statement), sql, &[])?;
        let utility = plans.first().and_then(|&it| Some((it, it.child(|it| it.utilityStmt)?)));
        let Some((planned, utility)) = utility.filter(|(planned, _)| planned.canSetTag) else {
            return Ok(describe_query(&plans, sql, command));
        };
        let utility = Utility::new(planned, sql, command, Treatment::of(utility));
        match utility.treatment {
            Treatment::Free
            | Treatment::FreeAndCostly
            | Treatment::LikeCommit
            | Treatment::Fetch => Ok(None),
            Treatment::ByAverage => Ok(Some(utility.description)),
            Treatment::ByPlan | Treatment::Execute | Treatment::Declare => {
                describe_inner(&utility, statement)
            }
        }
    }
}

fn describe_query(
    plans: &[node::Node<PlannedStmt>],
    sql: *const c_char,
    command: pg_sys::CommandTag::Type,
) -> Option<Description> {
    (!plans.iter().copied().all(check_calls::are_all_of))
        .then(|| describe::plans(|| plans.iter().copied(), sql, command))
}

/// Describes a utility statement by the query that it would run.
///
/// # Safety
/// `outer` is that statement, as parsed.
unsafe fn describe_inner(utility: &Utility, outer: *mut RawStmt) -> Fallible<Option<Description>> {
    // SAFETY: the tags say what the nodes are. What belongs to a prepared statement is copied.
    unsafe {
        let (mut inner, mut sql, mut types) =
            (copy(outer), utility.description.source.sql, Vec::new());
        let mut prepared = null();
        while let Some(query) = query_in((*inner).stmt) {
            (*inner).stmt = query;
        }
        if tag((*inner).stmt) == T_ExecuteStmt {
            let name = (*(*inner).stmt.cast::<pg_sys::ExecuteStmt>()).name;
            let source = &*(*pg_sys::FetchPreparedStatement(name, true)).plansource;
            types.extend((0..source.num_params as usize).map(|at| *source.param_types.add(at)));
            (inner, sql) = (copy(source.raw_parse_tree), pg_sys::pstrdup(source.query_string));
            prepared = sql;
        }
        if inner.is_null() {
            return Ok(Some(utility.description));
        }
        let command = pg_sys::CreateCommandTag((*inner).stmt);
        let plans = plan_statement(inner, sql, &types)?;
        let query = describe_query(&plans, sql, command);
        let cost = plan_cost::of(plans);
        let is_governed = query.is_some() || utility.treatment != Treatment::Execute;
        Ok(is_governed.then(|| utility.around(query, cost, prepared)))
    }
}

/// # Safety
/// `statement` is a statement as parsed.
unsafe fn query_in(statement: *mut Node) -> Option<*mut Node> {
    // SAFETY: the tag says what the node is.
    let query = unsafe {
        match tag(statement) {
            T_ExplainStmt => (*statement.cast::<pg_sys::ExplainStmt>()).query,
            T_CreateTableAsStmt => (*statement.cast::<pg_sys::CreateTableAsStmt>()).query,
            T_DeclareCursorStmt => (*statement.cast::<pg_sys::DeclareCursorStmt>()).query,
            T_CopyStmt => (*statement.cast::<pg_sys::CopyStmt>()).query,
            T_SelectStmt => {
                // SELECT INTO is its own query, without the target.
                let select = &mut *statement.cast::<pg_sys::SelectStmt>();
                select.intoClause = null_mut();
                null_mut()
            }
            _ => null_mut(),
        }
    };
    (!query.is_null()).then_some(query)
}

/// Plans a statement, which may have parameters, and checks that the user may run it.
///
/// # Safety
/// `statement` was parsed from `sql`, and may be changed.
unsafe fn plan_statement<'a>(
    statement: *mut RawStmt,
    sql: *const c_char,
    types: &[Oid],
) -> Fallible<Vec<node::Node<'a, PlannedStmt>>> {
    // SAFETY: the caller's promise. Analysis may grow the array of types, so it is in Postgres's memory.
    unsafe {
        let (mut known, mut count) =
            (pg_sys::palloc(size_of_val(types)).cast::<Oid>(), types.len() as i32);
        known.copy_from(types.as_ptr(), types.len());
        let plans = quoting(sql, || {
            let queries = raw::pg_analyze_and_rewrite_varparams(
                statement,
                sql,
                &raw mut known,
                &raw mut count,
                null_mut(),
            );
            raw::pg_plan_queries(queries, sql, pg_sys::CURSOR_OPT_PARALLEL_OK as i32, null_mut())
        })?;
        let plans: Vec<_> = items(plans).filter_map(|plan| node::Node::new(plan)).collect();
        for plan in &plans {
            compat::check_permissions(plan)?;
        }
        Ok(plans)
    }
}

/// # Safety
/// `statement` is null or a node.
unsafe fn copy(statement: *mut RawStmt) -> *mut RawStmt {
    // SAFETY: the caller's promise.
    unsafe { pg_sys::copyObjectImpl(statement.cast()) }.cast()
}

/// Runs a step so that the position of an error points into `sql`, not into the call of `explain`.
///
/// # Safety
/// As for [`catch`].
unsafe fn quoting<R>(sql: *const c_char, step: impl FnOnce() -> R) -> Fallible<R> {
    unsafe extern "C-unwind" fn relocate(sql: *mut c_void) {
        // SAFETY: called while an error is being built, with the text below.
        unsafe {
            if let position @ 1.. = raw::geterrposition() {
                raw::errposition(0);
                raw::internalerrposition(position);
                raw::internalerrquery(sql.cast());
            }
        }
    }
    // SAFETY: the caller's promise; `catch` takes the context off the stack again.
    unsafe {
        let mut context = pg_sys::ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(relocate),
            arg: sql.cast_mut().cast(),
        };
        catch(|| {
            pg_sys::error_context_stack = &raw mut context;
            step()
        })
    }
}
