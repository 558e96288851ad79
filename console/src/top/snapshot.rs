//! One reading of every view that the server has and the user may see.

use super::pools;
use crate::server::{Connection, Row, query};
use anyhow::{Result, bail};
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// Each view, and which of its rows are worth fetching.
const VIEWS: [(&str, &str); 8] = [
    ("status", ""),
    ("usage", ""),
    ("budgets", ""),
    ("guards", ""),
    ("activity", "WHERE pid <> pg_backend_pid()"),
    ("events", "ORDER BY at DESC LIMIT 100"),
    ("pools", "ORDER BY shedding DESC, slow DESC, connections DESC LIMIT 100"),
    (
        "incidents",
        ", LATERAL (SELECT 1000 * extract(epoch FROM now() - started) AS age_ms) a WHERE ended IS NULL ORDER BY id DESC",
    ),
];

const THROTTLES: &str = "
    SELECT * FROM traffic_control.rules
    WHERE source = 'throttles' OR source = 'published' AND expires_at IS NOT NULL";
/// The server builds every rule to find these, so they are read only if the policy has changed,
/// or after this long, in which some may have expired.
const THROTTLES_LAST: Duration = Duration::from_secs(10);

/// The rules of the throttles, from one reading to the next.
#[derive(Default)]
pub struct Throttles {
    rules: Vec<Row>,
    /// Under which `policy_hash`, and when.
    read: Option<(String, Instant)>,
}

impl Throttles {
    fn rules(&mut self, connection: &Connection, policy_hash: String) -> Result<Vec<Row>> {
        let holds =
            |(hash, at): &(String, Instant)| *hash == policy_hash && at.elapsed() < THROTTLES_LAST;
        if !self.read.as_ref().is_some_and(holds) {
            let views = fetch(connection, &[("rules", THROTTLES.to_owned())])?;
            self.rules = views.into_values().flatten().collect();
            self.read = Some((policy_hash, Instant::now()));
        }
        Ok(self.rules.clone())
    }
}

/// Idle connections count too: their last statements are a sample of those too short to be seen.
const CONNECTIONS: &str = "
    SELECT pid, usename AS username, datname AS database, application_name,
           coalesce(host(client_addr), 'local') AS remote_address, query_id, query, state,
           wait_event_type, wait_event, query_start,
           1000 * extract(epoch FROM now() - xact_start) AS transaction_ms,
           1000 * extract(epoch FROM now() - state_change) AS state_ms,
           1000 * extract(epoch FROM clock_timestamp() - query_start) AS age_ms
    FROM pg_stat_activity
    WHERE backend_type = 'client backend' AND pid <> pg_backend_pid() AND query <> ''
    ORDER BY state !~ '^idle in', state <> 'active', CASE WHEN state <> 'idle' THEN query_start END,
             query_start DESC
    LIMIT 500";

/// `pg_blocking_pids()` briefly locks the whole lock table, so it is called only for the oldest waits.
const LOCK_WAITS: &str = "
    SELECT pid, pg_blocking_pids(pid) AS blocked_by
    FROM (SELECT pid FROM pg_stat_activity WHERE wait_event_type = 'Lock' ORDER BY query_start LIMIT 100) w";

const SERVER: &str = "
    SELECT json_build_object(
        'at', now(), 'standby', pg_is_in_recovery(), 'extension', extversion,
        'views', (SELECT json_agg(relname) FROM pg_depend JOIN pg_class c ON c.oid = objid
                  WHERE refclassid = e.tableoid AND refobjid = e.oid AND classid = c.tableoid
                    AND relkind = 'v' AND has_table_privilege(c.oid, 'SELECT')),
        'may_throttle', may_throttle, 'has_everywhere', has_everywhere)
    FROM pg_extension e, LATERAL (
        SELECT bool_or(has_function_privilege(oid, 'EXECUTE')) AS may_throttle,
               bool_or('everywhere' = ANY (proargnames)) AS has_everywhere
        FROM pg_proc WHERE pronamespace = extnamespace AND proname = 'throttle'
                       AND proargtypes[0] = 'jsonb'::regtype) p
    WHERE extname = 'traffic_control'";

#[derive(Default)]
pub struct Snapshot {
    pub address: String,
    pub server: Row,
    pub views: BTreeMap<String, Vec<Row>>,
    /// Why a view could not be read.
    pub problems: Vec<String>,
}

impl Snapshot {
    pub fn read(connection: &Connection, throttles: &mut Throttles) -> Result<Self> {
        let address = connection.address();
        let Some(mut server) = query::<Option<Row>>(connection, SERVER)? else {
            bail!(
                "{address} does not have the extension.\n\
                 Run CREATE EXTENSION traffic_control there, or name a database that has it."
            );
        };
        let readable = server.0.remove("views").unwrap_or_default();
        let is_readable =
            |name: &str| readable.as_array().is_some_and(|all| all.contains(&name.into()));
        if !is_readable("usage") {
            bail!("{address} may not read the extension's views.\nGrant pg_monitor to this user.");
        }
        let mut parts = Vec::from(
            [
                ("connections", CONNECTIONS),
                ("lock_waits", LOCK_WAITS),
                ("pools_from_activity", pools::FROM_ACTIVITY),
            ]
            .map(|(name, sql)| (name, sql.to_owned())),
        );
        for (name, rows) in VIEWS.into_iter().filter(|(name, _)| is_readable(name)) {
            parts.push((name, format!("SELECT * FROM traffic_control.{name} {rows}")));
        }

        let mut snapshot = Self { address, server, ..Self::default() };
        match fetch(connection, &parts) {
            Ok(views) => snapshot.views = views,
            Err(error) if !connection.is_open() => return Err(error),
            // One view that fails must not hide the others.
            Err(_) => {
                for part in parts.chunks(1) {
                    match fetch(connection, part) {
                        Ok(view) => snapshot.views.extend(view),
                        Err(error) if part[0].0 == "status" => return Err(error),
                        Err(error) => {
                            // An alert is one line, so it leaves out the hint.
                            let alert = format!("{}: {error}", part[0].0);
                            snapshot.problems.extend(alert.lines().next().map(str::to_owned));
                        }
                    }
                }
            }
        }
        match throttles.rules(connection, snapshot.status().text("policy_hash")) {
            Ok(rules) => drop(snapshot.views.insert("throttles".to_owned(), rules)),
            Err(error) => snapshot.problems.push(format!("rules: {error}")),
        }
        Ok(snapshot)
    }

    pub fn has(&self, view: &str) -> bool {
        self.views.contains_key(view)
    }

    pub fn rows(&self, view: &str) -> &[Row] {
        self.views.get(view).map_or(&[], Vec::as_slice)
    }

    pub fn process(&self, view: &str, pid: &str) -> Option<&Row> {
        let pid = pid.parse().ok()?;
        self.rows(view).iter().find(|row| row.number("pid") == Some(pid))
    }

    pub fn usage_of<'a>(&'a self, kind: &'a str) -> impl Iterator<Item = &'a Row> {
        self.rows("usage").iter().filter(move |row| row.is("kind", kind))
    }

    pub fn status(&self) -> Row {
        self.rows("status").first().cloned().unwrap_or_default()
    }

    /// What is wrong with the server, worst first.
    pub fn alerts(&self) -> Vec<String> {
        let status = self.status();
        let mut alerts = Vec::new();
        if status.get("enabled").is_some_and(|enabled| enabled == false) {
            alerts.push(
                "Disabled, by disable() or the setting enabled: nothing is limited or counted."
                    .to_owned(),
            );
        }
        alerts.extend(self.problems.iter().cloned());
        alerts.extend(["config_error", "config_warning"].map(|column| status.text(column)));
        let (library, extension) = (status.text("version"), self.server.text("extension"));
        let numbers = |version: &str| {
            version.split('.').map(|part| part.parse().ok()).collect::<Vec<Option<u32>>>()
        };
        alerts.push(match numbers(&library).cmp(&numbers(&extension)) {
            Ordering::Greater => {
                format!("The views are {extension}'s. Run ALTER EXTENSION traffic_control UPDATE.")
            }
            Ordering::Less if self.has("status") => {
                format!("The library is still {library}. Install {extension} and restart Postgres.")
            }
            _ => String::new(),
        });
        alerts.retain(|alert| !alert.is_empty());
        alerts
    }
}

/// In one round trip, since each may be slow on a server that is in trouble.
fn fetch(connection: &Connection, parts: &[(&str, String)]) -> Result<BTreeMap<String, Vec<Row>>> {
    let member = |(name, sql): &(&str, String)| {
        format!("'{name}', (SELECT coalesce(json_agg(v), '[]') FROM ({sql}) v)")
    };
    let members: Vec<String> = parts.iter().map(member).collect();
    query(connection, &format!("SELECT json_build_object({})", members.join(", ")))
}
