//! The changes that the console makes to a server.

use super::conditions::Conditions;
use crate::server::{Connection, Row, query};
use crate::text::{is_unprintable, plural};
use anyhow::{Context, Result};
use serde_json::Value;
use std::hash::{DefaultHasher, Hash, Hasher};
use traffic_control_core::policy::config::MAX_NAME_BYTES;

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// An empty duration is for good.
    Throttle {
        rule: Value,
        budget: Value,
        duration: String,
        everywhere: bool,
        /// The statements to cancel once it is in force.
        excess: Vec<Signal>,
    },
    End(Signal),
    Pin(i64),
    Lift {
        names: Vec<String>,
    },
}

/// A cancel or a termination. It is sent only if the session has begun no other statement since.
#[derive(Clone, Debug, PartialEq)]
pub struct Signal {
    pub pid: i64,
    query_start: String,
    pub terminates: bool,
}

impl Signal {
    pub fn cancel(connection: &Row) -> Self {
        let pid = connection.number("pid").unwrap_or_default() as i64;
        Self { pid, query_start: connection.text("query_start"), terminates: false }
    }

    pub fn terminate(connection: &Row) -> Self {
        Self { terminates: true, ..Self::cancel(connection) }
    }
}

/// Returns how many were sent.
fn send(connection: &Connection, signals: &[Signal]) -> Result<usize> {
    let mut rows = vec!["(NULL::int, NULL::timestamptz, false)".to_owned()];
    for Signal { pid, query_start, terminates } in signals {
        rows.push(format!("({pid}, {}, {terminates})", connection.literal(query_start)?));
    }
    let sql = format!(
        "SELECT count(*) FILTER (WHERE CASE WHEN terminates THEN pg_terminate_backend(pid)
                                            ELSE state = 'active' AND pg_cancel_backend(pid) END)
         FROM pg_stat_activity JOIN (VALUES {}) s(pid, query_start, terminates) USING (pid, query_start)",
        rows.join(", ")
    );
    query(connection, &sql)
}

impl Action {
    /// Returns what to tell the user.
    pub fn carry_out(&self, connection: &Connection) -> Result<String> {
        let done = match self {
            Self::Throttle { rule, budget, duration, everywhere, excess } => {
                let mut arguments = vec![
                    connection.literal(&rule.to_string())?,
                    connection.literal(&budget.to_string())?,
                    if duration.is_empty() {
                        "NULL".into()
                    } else {
                        connection.literal(duration)?
                    },
                ];
                arguments.extend(everywhere.then(|| "everywhere => true".to_owned()));
                let sql =
                    format!("SELECT to_json(traffic_control.throttle({}))", arguments.join(", "));
                let name: String = query(connection, &sql)?;
                match send(connection, excess)
                    .with_context(|| format!("{name} is in force, but its excess still runs"))?
                {
                    0 => format!("In force: {name}"),
                    sent => format!(
                        "Cancelled {}. In force: {name}",
                        plural(sent, "statement", "statements")
                    ),
                }
            }
            Self::End(signal) => match send(connection, std::slice::from_ref(signal))? {
                0 => format!("Pid {} has moved on, so it was left alone.", signal.pid),
                _ if signal.terminates => format!("Closed the connection of pid {}.", signal.pid),
                _ => format!("Cancelled the statement of pid {}.", signal.pid),
            },
            Self::Pin(id) => {
                query::<()>(connection, &format!("SELECT NULL, traffic_control.pin_plan('{id}')"))?;
                format!("Pinned. To undo it: SELECT traffic_control.unpin_plan({id})")
            }
            Self::Lift { names } => {
                let mut calls = vec!["NULL".to_owned()];
                for name in names {
                    calls
                        .push(format!("traffic_control.unthrottle({})", connection.literal(name)?));
                }
                query::<()>(connection, &format!("SELECT {}", calls.join(", ")))?;
                format!("Lifted: {}", names.join(", "))
            }
        };
        // A warning says that it is not quite done.
        Ok(connection.take_notices().pop().unwrap_or(done))
    }
}

/// The same for the same verb and conditions, so that a second try replaces the first.
pub fn throttle_name(verb: &str, conditions: &Conditions) -> String {
    let name = format!("{verb}:{conditions}");
    let is_plain = |c: char| c.is_ascii() && !is_unprintable(c);
    if name.len() <= MAX_NAME_BYTES && name.chars().all(is_plain) && name.trim() == name {
        return name;
    }
    let mut hasher = DefaultHasher::new();
    name.hash(&mut hasher);
    let start: String = name.chars().filter(|&c| is_plain(c)).take(60).collect();
    format!("{start}~{:016x}", hasher.finish())
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn name_for(job: &str) -> String {
        throttle_name("low", &Conditions::of_rule(&json!({"tags": {"job": job}})))
    }

    #[test]
    fn names_that_had_to_be_cut_stay_apart() {
        assert_eq!(name_for("export"), "low:tags.job=export");
        let long = "x".repeat(200);
        let names = ["a", "a\x1b", "aé", &long, &format!("{long}y")].map(name_for);
        assert!(names.iter().all(|name| name.len() <= MAX_NAME_BYTES && name.is_ascii()));
        assert_eq!(names.iter().collect::<std::collections::HashSet<_>>().len(), names.len());
    }
}
