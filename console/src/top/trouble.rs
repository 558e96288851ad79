//! What is going wrong on the server now, and the remedy that fits each thing.

use super::action::Signal;
use super::change::Change;
use super::conditions::Conditions;
use super::pools;
use super::watch::Watch;
use crate::server::{Row, scalar_text};
use crate::text::{self, one_line, plural};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};

/// A lock wait or an idle transaction that is younger than this is ordinary.
const BLOCKING_MS: f64 = 1000.0;
const IDLE_MS: f64 = 10_000.0;
/// A percentage of the server.
const BUSY: f64 = 80.0;
/// A cap leaves the culprit one in so many of its pool's connections.
const CAP_DIVISOR: usize = 4;

pub struct Trouble {
    pub id: String,
    pub kind: String,
    pub summary: String,
    /// An incident's action and advice.
    pub advice: Option<String>,
    pub rule: Option<Value>,
    pub remedy: Option<Change>,
}

impl Trouble {
    fn new(kind: &str, id: &str, summary: String, remedy: Option<Change>) -> Self {
        let (id, kind) = (format!("{kind} {id}"), kind.to_owned());
        Self { id, kind, summary, advice: None, rule: None, remedy }
    }
}

/// Full pools come first, since a cap brings an application back and ends no session. Only a blocker
/// that has filled a pool comes before: under a cap, its waiters would keep that query's every slot.
pub fn all(watch: &Watch) -> Vec<Trouble> {
    let full: Vec<_> = pools::all(&watch.snapshot).iter().filter(|it| pools::is_full(it)).collect();
    let heads = lock_chains(watch);
    let (first, later): (Vec<_>, Vec<_>) = heads.iter().partition(|(head, waiters)| {
        full.iter().any(|pool| has_filled(watch, head, waiters, pool))
    });
    let blocker = |(pid, waiters): &(String, _)| blocker(watch, pid, waiters);
    let mut found: Vec<_> = first.into_iter().map(blocker).collect();
    found.extend(full.into_iter().map(|pool| full_pool(watch, pool)));
    found.extend(watch.snapshot.rows("incidents").iter().map(|row| incident(watch, row)));
    found.extend(later.into_iter().map(blocker));
    let is_old_and_idle = |row: &&Row| is_idle(row) && row.number("state_ms") >= Some(IDLE_MS);
    let idle = watch.snapshot.rows("connections").iter().filter(is_old_and_idle);
    let idle = idle.filter(|row| heads.iter().all(|(pid, _)| *pid != row.text("pid")));
    found.extend(busy_cpus(watch));
    found.extend(idle.map(|row| Trouble::new("idle", &row.text("pid"), session(row), end(row))));
    found
}

/// On a hot row the head is only the pool's next request, which would soon be followed by another.
fn has_filled(watch: &Watch, head: &str, waiters: &BTreeSet<String>, pool: &Row) -> bool {
    let connection = |pid: &str| watch.snapshot.process("connections", pid);
    let is_member = |row: &&Row| pools::has_member(pool, row);
    let is_stalled = |row: &Row| is_idle(row) && row.number("state_ms") >= Some(BLOCKING_MS);
    let members = waiters.iter().filter_map(|pid| connection(pid)).filter(is_member).count();
    Some(2.0 * members as f64) > pool.number("slow")
        && connection(head).filter(is_member).is_none_or(is_stalled)
}

fn full_pool(watch: &Watch, pool: &Row) -> Trouble {
    let (name, rule) = (pools::name(pool), pools::culprit(pool));
    let [slow, size] = ["slow", "connections"].map(|column| pool.text(column));
    let state = if pool.is_true("shedding") { "is shedding" } else { "is full" };
    let id =
        rule.as_ref().and_then(|rule| rule.get("query_id")).map(scalar_text).unwrap_or_default();
    let query = pool.get("query").map(scalar_text).or_else(|| watch.query(&id).map(str::to_owned));
    let most = query.map(|query| format!(" Most are: {}", one_line(&query))).unwrap_or_default();
    let summary = format!("{name} {state}: {slow} of its {size} connections are slow.{most}");
    let size = pool.number("connections").unwrap_or_default() as usize;
    let remedy = rule.as_ref().and_then(|rule| cap(watch, rule, size));
    Trouble { rule, ..Trouble::new("pool", &name, summary, remedy) }
}

fn incident(watch: &Watch, row: &Row) -> Trouble {
    let (kind, rule) = (row.text("kind"), row.get("rule"));
    let is_its_pool = |pool: &&Row| {
        ["username", "application_name"].iter().all(|it| pool.text(it) == row.text(it))
    };
    let pool = pools::all(&watch.snapshot).iter().find(is_its_pool);
    let size = pool.and_then(|pool| pool.number("connections")).map(|size| size as usize);
    let remedy = match (kind.as_str(), rule) {
        // The pool's own trouble has the cap. An incident stays open a little after the pool has room.
        ("pool", _) => None,
        ("cpu", Some(rule)) => lower(watch, rule),
        ("plans", Some(rule)) => {
            rule.get("query_id").and_then(|id| scalar_text(id).parse().ok()).map(Change::Pin)
        }
        ("connections", Some(rule)) if !is_limited(watch, rule, "max_connections") => {
            size.map(|size| Change::CapLogins(rule.clone(), size.div_ceil(2)))
        }
        // A later transaction of the culprit's connection may be anybody's.
        _ => (watch.snapshot.process("connections", &row.text("pid")))
            .filter(|culprit| culprit.number("transaction_ms") >= row.number("age_ms"))
            .and_then(end),
    };
    let advice = one_line(&format!("{} {}", row.text("advice"), row.text("action")));
    let summary = format!("#{} {}", row.text("id"), row.text("summary"));
    Trouble {
        advice: Some(advice),
        rule: rule.cloned(),
        ..Trouble::new(&kind, &row.text("id"), summary, remedy)
    }
}

/// The pids that a process waits for. DDL that has stepped aside is in no lock's queue.
pub fn blockers_of(watch: &Watch, pid: &str) -> Vec<String> {
    let rows =
        ["lock_waits", "activity"].into_iter().filter_map(|view| watch.snapshot.process(view, pid));
    let pids = rows.filter_map(|row| row.get("blocked_by")?.as_array()).flatten();
    pids.map(scalar_text).collect()
}

/// The head of each chain of lock waits, with all who wait behind it; the longest chain first.
fn lock_chains(watch: &Watch) -> Vec<(String, BTreeSet<String>)> {
    let waiting = ["lock_waits", "activity"].into_iter().flat_map(|view| watch.snapshot.rows(view));
    let pids = waiting.filter(|row| row.get("blocked_by").is_some()).map(|row| row.text("pid"));
    let waits: BTreeMap<_, _> = pids.map(|pid| (pid.clone(), blockers_of(watch, &pid))).collect();
    let mut heads: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    for waiter in waits.keys() {
        let (mut pending, mut seen) = (vec![waiter], BTreeSet::new());
        while let Some(pid) = pending.pop() {
            match waits.get(pid).filter(|blockers| !blockers.is_empty()) {
                Some(blockers) => pending.extend(blockers.iter().filter(|&it| seen.insert(it))),
                None if pid != waiter => {
                    heads.entry(pid.clone()).or_default().insert(waiter.clone());
                }
                None => {}
            }
        }
    }
    let has_waited = |pid: &String| {
        watch.snapshot.process("connections", pid).and_then(|row| row.number("age_ms"))
            >= Some(BLOCKING_MS)
    };
    let mut heads: Vec<_> =
        heads.into_iter().filter(|(_, waiters)| waiters.iter().any(has_waited)).collect();
    heads.sort_by_key(|(_, waiters)| std::cmp::Reverse(waiters.len()));
    heads
}

fn blocker(watch: &Watch, pid: &str, waiters: &BTreeSet<String>) -> Trouble {
    let head = watch.snapshot.process("connections", pid);
    let who = match (head, pid) {
        (Some(row), _) => session(row),
        (None, "0") => "a prepared transaction; see pg_prepared_xacts".to_owned(),
        (None, _) => format!("pid {pid}, which is no client"),
    };
    let count = plural(waiters.len(), "session waits", "sessions wait");
    Trouble::new("lock", pid, format!("{count} for {who}"), head.and_then(end))
}

fn busy_cpus(watch: &Watch) -> Option<Trouble> {
    let total = watch.total_now().filter(|&total| total >= BUSY)?;
    let row = *watch.heaviest("query_id").first()?;
    let share = watch.share_now(row).filter(|&share| 2.0 * share > total)?;
    let (id, rule) = (row.text("value"), row.get("rule")?);
    let summary = format!(
        "One query takes {} of the CPUs: {}",
        text::percent(share),
        watch.query(&id).unwrap_or(&id)
    );
    Some(Trouble {
        rule: Some(rule.clone()),
        ..Trouble::new("cpu", "busy", summary, lower(watch, rule))
    })
}

pub fn is_idle(connection: &Row) -> bool {
    connection.text("state").starts_with("idle in")
}

fn session(row: &Row) -> String {
    let (state, age) =
        if is_idle(row) { ("idle in a transaction", "state_ms") } else { ("busy", "age_ms") };
    let state = if row.is("state", "idle") { "idle" } else { state };
    let age = text::millis(row.number(age).unwrap_or_default());
    format!(
        "pid {}, {state} for {age}, of {}: {}",
        row.text("pid"),
        pools::name(row),
        one_line(&row.text("query"))
    )
}

fn is_limited(watch: &Watch, rule: &Value, key: &str) -> bool {
    watch.throttles_on(&Conditions::of_rule(rule)).iter().any(|budget| budget.get(key).is_some())
}

fn lower(watch: &Watch, rule: &Value) -> Option<Change> {
    (!is_limited(watch, rule, "priority")).then(|| Change::Lower(rule.clone()))
}

/// A cap stops no statement that has begun, so the newest of those over it are cancelled.
fn cap(watch: &Watch, rule: &Value, pool_size: usize) -> Option<Change> {
    let at_once = (pool_size / CAP_DIVISOR).max(1);
    let excess = pools::busy_with(&watch.snapshot, rule).into_iter().skip(at_once);
    let excess: Vec<_> = excess.map(Signal::cancel).collect();
    (!excess.is_empty() || !is_limited(watch, rule, "max_concurrency")).then(|| Change::Cap {
        rule: rule.clone(),
        at_once,
        excess,
    })
}

/// A cancel does nothing to a session that is idle.
fn end(row: &Row) -> Option<Change> {
    let signal =
        if row.is("state", "active") { Signal::cancel(row) } else { Signal::terminate(row) };
    row.get("query_start").map(|_| Change::End(signal))
}
