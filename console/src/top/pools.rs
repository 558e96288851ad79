//! Each application's connections, and whether slow statements have taken them all.

use super::conditions::Conditions;
use super::sightings::facts_of;
use super::snapshot::Snapshot;
use crate::server::Row;
use serde_json::Value;

/// In fewer connections, no cap can leave room for other statements and still be fair.
const LEAST_SIZE: f64 = 4.0;
const IDENTITY: [&str; 3] = ["username", "database", "application_name"];

/// The columns of the view `pools`, worked out from `pg_stat_activity`, for a server that has no rows there.
pub const FROM_ACTIVITY: &str = "
    SELECT usename AS username, datname AS database, application_name, count(*) AS connections,
           count(*) FILTER (WHERE state = 'idle') AS idle,
           count(*) FILTER (WHERE state ~ '^idle in') AS idle_in_transaction,
           count(*) FILTER (WHERE is_slow) AS slow,
           nullif(jsonb_strip_nulls(jsonb_build_object(
               'query_id', mode() WITHIN GROUP (ORDER BY query_id::text) FILTER (WHERE is_slow))), '{}') AS rule
    FROM pg_stat_activity, LATERAL (SELECT state = 'active' AND query_start < now() - interval '1 s') s(is_slow)
    WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()
    GROUP BY 1, 2, 3 ORDER BY slow DESC, connections DESC LIMIT 100";

/// Those with the most slow statements first.
pub fn all(snapshot: &Snapshot) -> &[Row] {
    match snapshot.rows("pools") {
        [] => snapshot.rows("pools_from_activity"),
        pools => pools,
    }
}

pub fn is_full(pool: &Row) -> bool {
    let [size, idle, slow] =
        ["connections", "idle", "slow"].map(|it| pool.number(it).unwrap_or_default());
    pool.is_true("shedding") || (size >= LEAST_SIZE && idle == 0.0 && 2.0 * slow > size)
}

/// A pool whose connections keep changing their name has no `application_name`.
pub fn has_member(pool: &Row, connection: &Row) -> bool {
    IDENTITY
        .iter()
        .all(|column| pool.get(column).is_none_or(|it| Some(it) == connection.get(column)))
}

pub fn name(pool: &Row) -> String {
    let login = format!("{}@{}", pool.text("username"), pool.text("database"));
    match pool.text("application_name").as_str() {
        "" => login,
        application => format!("{application} ({login})"),
    }
}

/// A rule for what holds the most of a pool, in that pool alone.
pub fn culprit(pool: &Row) -> Option<Value> {
    let mut rule = pool.get("rule")?.as_object()?.clone();
    for column in IDENTITY {
        rule.extend(
            pool.get(column).filter(|it| *it != "").map(|it| (column.to_owned(), it.clone())),
        );
    }
    Some(rule.into())
}

/// The connections whose statement matches a rule and is open now, oldest first.
pub fn busy_with<'a>(snapshot: &'a Snapshot, rule: &Value) -> Vec<&'a Row> {
    let wanted = Conditions::of_rule(rule);
    let active = snapshot.rows("connections").iter().filter(|row| row.is("state", "active"));
    active
        .filter(|row| {
            wanted.are_met_by(&facts_of(row, snapshot.process("activity", &row.text("pid"))))
        })
        .collect()
}
