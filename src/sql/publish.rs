//! `publish`, the `published` view, and the functions that guard its table.

use crate::call::{Call, required, row};
use crate::pg::report::{Fallible, Report};
use crate::pg::table::TableRow;
use crate::workers::publishing::table::{self, Draft};
use pgrx::pg_sys::Datum;
use traffic_control_core::base::time::iso_8601;
use traffic_control_core::policy::Setting;

pub fn publish(call: &Call) -> Fallible<Datum> {
    replace_policy(call, call.text(0))
}

pub fn publish_jsonb(call: &Call) -> Fallible<Datum> {
    replace_policy(call, call.jsonb(0))
}

fn replace_policy(call: &Call, policy: Option<String>) -> Fallible<Datum> {
    let (policy, mut draft) = (required(policy, "policy")?, Draft::begin()?);
    draft.0.policy = policy;
    Ok(check_and_store(call, draft, Setting::Published)?.into())
}

/// Checks the `part` of the draft that changed, and publishes the draft.
pub fn check_and_store(call: &Call, draft: Draft, part: Setting) -> Fallible<i64> {
    let hidden = (draft.0.check(part, &call.policy()))
        .map_err(|cause| Report::invalid_argument(format!("Traffic Control: {cause}")).error())?;
    for name in hidden {
        Report::note(format!("this server's own budget \"{name}\" hides the published one"))
            .warn()?;
    }
    draft.store()
}

pub fn published(call: &Call) -> Fallible<Datum> {
    let show = |stored: &TableRow| {
        let version = stored.bigint(c"version");
        let shown = row! {
            version: version,
            published_at: stored.date(c"published_at").and_then(iso_8601),
            published_by: stored.text(c"published_by"),
            policy: stored.text(c"policy").filter(|text| !text.is_empty()),
            throttles: stored.text(c"throttles").filter(|text| !text.is_empty()),
        };
        (version, shown)
    };
    let mut rows: Vec<_> =
        table::read(true, |rows| rows.iter().map(show).collect()).unwrap_or_default();
    rows.sort_by_key(|&(version, _)| version);
    call.return_rows(rows.into_iter().map(|(_, row)| row))
}

pub fn superusers_only() -> Fallible<Datum> {
    table::unless_superuser().map_or(Ok(Datum::null()), |denial| Err(denial.error()))
}

pub fn announce() -> Fallible<Datum> {
    superusers_only()?;
    crate::workers::publishing::announce();
    Ok(true.into())
}
