//! The views `plans` and `plan_counts`, `pin_plan` and `unpin_plan`.

use super::{cached_plans, state, store};
use crate::call::{Call, Reader, export, required, row};
use crate::pg::clock;
use crate::pg::report::{Fallible, Report};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Datum;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::text::Query;
use traffic_control_core::base::time::{as_millis, iso_8601};
use traffic_control_core::guards::plans::PlanTable;

export! {
    traffic_control_plans => plans,
    traffic_control_plan_counts => plan_counts,
    traffic_control_pin_plan => pin_plan,
    traffic_control_unpin_plan => unpin_plan,
}

fn table() -> Fallible<&'static PlanTable> {
    state::shared().map(|it| &it.plans).ok_or_else(|| Report::not_preloaded().error())
}

fn plans(call: &Call) -> Fallible<Datum> {
    let reader = Reader::new();
    // A plan's text has names from the query.
    let see = |plan: &str, query: &Query| match reader.see(query) {
        Some(seen) if seen != query.as_str() => seen.to_owned(),
        _ => plan.to_owned(),
    };
    call.return_rows(table()?.list(clock::now()).into_iter().map(|it| {
        row! {
            username: it.username,
            database: it.database,
            query_id: it.key.query_id,
            query: reader.see(&it.query),
            state: it.state.name(),
            since: iso_8601(clock::date_of(it.since)),
            usual_ms: as_millis(it.usual_cost),
            regressed_ms: it.regressed_cost.map(as_millis),
            now_ms: it.now_cost.map(as_millis),
            usual_plan: see(&it.usual_plan, &it.query),
            regressed_plan: it.regressed_plan.as_ref().map(|plan| see(plan, &it.query)),
        }
    }))
}

fn plan_counts(call: &Call) -> Fallible<Datum> {
    let flags = table()?.flags;
    call.return_rows([row! {
        replaced: flags.replaced.load(Relaxed),
        misfits: flags.misfits.load(Relaxed),
        too_large: flags.too_large.load(Relaxed),
    }])
}

fn pin_plan(call: &Call) -> Fallible<Datum> {
    set_pinned(call, true)
}

fn unpin_plan(call: &Call) -> Fallible<Datum> {
    set_pinned(call, false)
}

fn set_pinned(call: &Call, is_pinned: bool) -> Fallible<Datum> {
    let (plans, query_id) = (table()?, required(call.bigint(0), "query id")?);
    let changed = plans.set_pinned(query_id, is_pinned, clock::now());
    if !changed.iter().any(|(was_pinned, _)| is_pinned || *was_pinned) {
        let (problem, hint) = match is_pinned {
            true => (
                "has no usual plan",
                "The plans guard learns one from five seconds of steady calls, if it warns or enforces. See traffic_control.plans.",
            ),
            false => ("is not pinned", "See traffic_control.plans."),
        };
        let text = format!("Traffic Control: query {query_id} {problem}");
        return Err(Report::new(PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT, text).hint(hint).error());
    }
    changed.iter().for_each(|(_, stale)| cached_plans::drop_everywhere(stale));
    let (what, did) = if is_pinned { ("pin", "Pinned") } else { ("unpin", "Unpinned") };
    crate::policy::record_change(what, &format!("{did} the usual plan of query {query_id}."));
    if let Err(cause) = store::save(plans, true) {
        Report::note(format!("this lasts only until the next restart: {cause}")).warn()?;
    }
    Ok(Datum::null())
}

/// For `reset()`.
pub fn reset() {
    let stale = state::shared().map(|it| it.plans.reset());
    stale.iter().flatten().for_each(cached_plans::drop_everywhere);
}
