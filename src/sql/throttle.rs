//! `throttle` and `unthrottle`, here or everywhere, and the off switch.

use super::publish::check_and_store;
use crate::call::{Call, required};
use crate::pg::report::{Fallible, Report, Thrown};
use crate::pg::{clock, guc};
use crate::policy;
use crate::workers::publishing::table::{self, Draft};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Datum;
use traffic_control_core::base::time::MICROSECOND;
use traffic_control_core::policy::config::{ConfigError, throttles};
use traffic_control_core::policy::{Policy, Setting};

pub fn throttle(call: &Call) -> Fallible<Datum> {
    let (rule, budget) = (required(call.jsonb(0), "rule")?, required(call.jsonb(1), "budget")?);
    let duration = call.interval(2);
    if duration.is_some_and(|duration| duration <= 0) {
        return Err(Report::invalid_argument("Traffic Control: the duration must be above zero")
            .hint("A null duration never expires.")
            .error());
    }
    let add = |current: &str, source: Setting| {
        let (policy, date) = (call.policy(), clock::date());
        let expires_at = duration.map(|duration| date + duration / MICROSECOND);
        let is_taken = |name: &str| source_of(&policy, name).is_some_and(|it| it != source);
        let add = if source.is_published() { throttles::add_everywhere } else { throttles::add };
        add(current, &rule, &budget, expires_at, date, &is_taken).map_err(rejected)
    };
    let name = if call.boolean(3) == Some(true) {
        let mut draft = Draft::begin()?;
        let (value, name) = add(&draft.0.throttles, Setting::PublishedThrottles)?;
        draft.0.throttles = value;
        check_and_store(call, draft, Setting::PublishedThrottles)?;
        name
    } else {
        policy::set_throttles(|current| {
            add(current, Setting::Throttles).map(|(value, name)| (Some(value), name))
        })?
    };
    Ok(call.return_text(&name))
}

pub fn unthrottle(call: &Call) -> Fallible<Datum> {
    let name = call.text(0).unwrap_or_default();
    let remove = |current: &str| throttles::remove(current, &name, clock::date()).map_err(rejected);
    let lift_here = || {
        policy::set_throttles(|current| remove(current).map(|rest| (rest.clone(), rest.is_some())))
    };
    let lift_everywhere = || {
        let mut draft = Draft::begin()?;
        let Some(rest) = remove(&draft.0.throttles)? else {
            draft.abandon();
            return Ok(false);
        };
        draft.0.throttles = rest;
        draft.store().map(|_| true)
    };
    let is_lifted = match source_of(&call.policy(), name.trim()) {
        Some(Setting::PublishedThrottles) => lift_everywhere()?,
        // A throttle published a moment ago is in the table, but not yet in the policy.
        _ => lift_here()? || (table::obstacle().is_none() && lift_everywhere()?),
    };
    if !is_lifted {
        let text = format!("Traffic Control: throttle \"{name}\" does not exist");
        let hint = "Only a budget that throttle() added can be removed this way.";
        return Err(Report::new(PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT, text).hint(hint).error());
    }
    Ok(Datum::null())
}

pub fn disable(_: &Call) -> Fallible<Datum> {
    switch(true)
}

pub fn enable(call: &Call) -> Fallible<Datum> {
    switch(false)?;
    if !call.policy().settings.enabled {
        Report::note("the setting traffic_control.enabled is still off").warn()?;
    }
    Ok(Datum::null())
}

fn switch(is_disabled: bool) -> Fallible<Datum> {
    guc::check_may_alter(c"traffic_control.enabled")?;
    if let Err(cause) = policy::set_disabled(is_disabled)? {
        Report::note(format!("this lasts only until the next reload: {cause}")).warn()?;
    }
    Ok(Datum::null())
}

fn source_of(policy: &Policy, budget: &str) -> Option<Setting> {
    Some(policy.budgets[policy.position_of(budget)?].source)
}

fn rejected(error: ConfigError) -> Thrown {
    Report::invalid_argument(format!("Traffic Control: {error}")).error()
}
