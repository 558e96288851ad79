//! `throttle` and `unthrottle`, which keep `traffic_control.throttles` in postgresql.auto.conf.

use super::call::Call;
use crate::pg::named_lock::NamedLock;
use crate::pg::report::{Fallible, Report};
use crate::pg::{clock, global, guc, sleep};
use crate::policy;
use crate::settings::files::Files;
use crate::settings::name_of;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Datum;
use traffic_control_core::config::{ConfigError, throttles};
use traffic_control_core::policy::{Policy, Setting};
use traffic_control_core::time::{MICROSECOND, MILLISECOND, Nanos, SECOND};

const RELOAD_PATIENCE: Nanos = 10 * SECOND;

pub fn throttle(call: &Call) -> Fallible<Datum> {
    let required = |position: usize, name: &str| {
        let missing = || {
            Report::invalid_argument(format!("Traffic Control: the {name} must not be null"))
                .error()
        };
        call.jsonb(position).ok_or_else(missing)
    };
    let (rule, budget, duration) = (required(0, "rule")?, required(1, "budget")?, call.interval(2));
    if duration.is_some_and(|duration| duration <= 0) {
        return Err(Report::invalid_argument("Traffic Control: the duration must be above zero")
            .hint("A null duration never expires.")
            .error());
    }
    let edit = Edit::begin()?;
    let (policy, date) = (call.policy(), clock::date());
    let expires_at = duration.map(|duration| date + duration / MICROSECOND);
    let is_taken =
        |name: &str| source_of(&policy, name).is_some_and(|source| source != Setting::Throttles);
    let (value, name) =
        throttles::add(&edit.old_value, &rule, &budget, expires_at, date, &is_taken)
            .map_err(rejected)?;
    edit.commit(call, &value, |policy| source_of(policy, &name) == Some(Setting::Throttles))?;
    Ok(call.return_text(&name))
}

pub fn unthrottle(call: &Call) -> Fallible<Datum> {
    let name = call.text(0).unwrap_or_default();
    let edit = Edit::begin()?;
    let Some(value) = throttles::remove(&edit.old_value, &name, clock::date()).map_err(rejected)?
    else {
        let text = format!("Traffic Control: throttle \"{name}\" does not exist");
        let hint = "Only a budget whose source in traffic_control.budgets is throttles can be removed this way.";
        return Err(Report::new(PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT, text).hint(hint).error());
    };
    edit.commit(call, &value, |policy| source_of(policy, &name) != Some(Setting::Throttles))?;
    Ok(Datum::null())
}

fn source_of(policy: &Policy, budget: &str) -> Option<Setting> {
    Some(policy.budgets[policy.position_of(budget)?].source)
}

fn rejected(error: ConfigError) -> crate::pg::report::Thrown {
    Report::invalid_argument(format!("Traffic Control: {error}")).error()
}

const LOCK: NamedLock = NamedLock::ours(1);

/// A change of the setting, alone from its reading to the reload. After an error, the abort unlocks.
struct Edit {
    old_value: String,
    in_main_file: bool,
}

impl Edit {
    fn begin() -> Fallible<Self> {
        let name = name_of(Setting::Throttles);
        let unfit = |why: &str| {
            let text = format!("Traffic Control: cannot change throttles, since {why}");
            Report::new(PgSqlErrorCode::ERRCODE_CONFIG_FILE_ERROR, text)
        };
        if guc::is_on_command_line(name) {
            return Err(unfit("the server's command line sets it").error());
        }
        LOCK.acquire();
        let files = Files::read().ok_or_else(|| {
            unfit("a configuration file has a syntax error")
                .hint("pg_file_settings shows where.")
                .error()
        })?;
        Ok(Self {
            old_value: files.value(name).unwrap_or_default().to_string_lossy().into_owned(),
            in_main_file: files.is_in_main_file(name),
        })
    }

    /// Stores the value and puts it in force, which the policy then `shows`.
    fn commit(self, call: &Call, value: &str, shows: impl Fn(&Policy) -> bool) -> Fallible<()> {
        let version = policy::version(call.segment);
        let must_be_set = !value.is_empty() || self.in_main_file;
        guc::alter_system(name_of(Setting::Throttles), must_be_set.then_some(value));
        // A single-user server has no postmaster to reload, and governs nothing.
        if global!(IsUnderPostmaster) {
            let is_reloaded =
                || value == self.old_value || policy::version(call.segment) != version;
            reload_until(|| is_reloaded() && shows(&call.policy()))?;
        }
        LOCK.release();
        Ok(())
    }
}

fn reload_until(is_in_force: impl Fn() -> bool) -> Fallible<()> {
    guc::ask_for_reload();
    let deadline = clock::now() + RELOAD_PATIENCE;
    while !is_in_force() {
        if clock::now() >= deadline {
            let hint = "The server log says why the reload failed.";
            return Report::note("the change is stored, but is not in force yet").hint(hint).warn();
        }
        sleep::until(clock::now() + 10 * MILLISECOND)?;
    }
    Ok(())
}
