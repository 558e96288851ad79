//! Estimates, and what they are learned from.

mod server;

use server::{MS, START, Server};
use traffic_control_core::base::time::{Nanos, SECOND};
use traffic_control_core::measure::model::{Cost, Ending, Observation, PatternKey, Subject};

fn subject(query_id: i64, plan_cost: f64) -> Subject {
    let key = PatternKey { query_id, ..PatternKey::default() };
    Subject { key, plan_cost }
}

fn server() -> Server {
    Server::new(64, "", "")
}

fn teach(server: &Server, subject: Subject, time: Nanos, kind: Ending) {
    let used = Cost { cpu: time, wall: time };
    server.shared.budgets.model.learn(&Observation { subject, runs: 1, used, kind }, START);
}

fn estimate_ms(server: &Server, subject: Subject) -> Nanos {
    (server.shared.budgets.model.forecast(&subject).estimate.cpu + MS / 2) / MS
}

#[test]
fn the_estimate_scales_with_the_plan_and_follows_recent_runs() {
    let server = server();
    teach(&server, subject(1, 1000.0), 10 * MS, Ending::Finished);
    teach(&server, subject(1, 3000.0), 30 * MS, Ending::Finished);
    assert_eq!(estimate_ms(&server, subject(1, 50_000.0)), 500);
    for _ in 0..30 {
        teach(&server, subject(1, 1000.0), 40 * MS, Ending::Finished);
    }
    assert_eq!(estimate_ms(&server, subject(1, 1000.0)), 40);
}

#[test]
fn a_statement_without_a_plan_has_its_average() {
    let server = server();
    assert_eq!(estimate_ms(&server, subject(1, 0.0)), 0);
    teach(&server, subject(1, 0.0), 10 * MS, Ending::Finished);
    teach(&server, subject(1, 0.0), 30 * MS, Ending::Finished);
    assert_eq!(estimate_ms(&server, subject(1, 0.0)), 20);
}

#[test]
fn the_server_rate_follows_most_patterns_and_ignores_odd_ones() {
    let server = server();
    let unseen = subject(0, 1e6);
    assert_eq!(estimate_ms(&server, unseen), 3000);
    for run in 0..200 {
        teach(&server, subject(100 + run % 20, 1.0), 5 * SECOND, Ending::Finished);
        let (slow_function, many_votes) = (subject(200 + run, 2000.0), subject(99, 2000.0));
        teach(&server, slow_function, 60 * SECOND, Ending::Finished);
        teach(&server, many_votes, 200 * MS, Ending::Finished);
    }
    assert_eq!(estimate_ms(&server, unseen), 3000);
    for pattern in 1..=12 {
        teach(&server, subject(pattern, 10_000.0), 100 * MS, Ending::Finished);
    }
    assert_eq!(estimate_ms(&server, unseen), 10_000);
}

#[test]
fn a_failure_only_raises_the_estimate_and_a_probe_replaces_it() {
    let (server, it) = (server(), subject(1, 100.0));
    teach(&server, it, 100 * MS, Ending::Finished);
    teach(&server, it, MS, Ending::Failed);
    assert_eq!(estimate_ms(&server, it), 100);
    teach(&server, it, 900 * MS, Ending::Failed);
    assert_eq!(estimate_ms(&server, it), 500);
    teach(&server, it, 2 * MS, Ending::Probe);
    assert_eq!(estimate_ms(&server, it), 2);
}

#[test]
fn a_trivial_run_corrects_a_pattern_but_makes_none() {
    let (server, it) = (server(), subject(1, 100.0));
    teach(&server, it, 0, Ending::Trivial);
    assert_eq!(server.shared.budgets.model.patterns.list().count(), 0);
    teach(&server, it, 100 * MS, Ending::Finished);
    teach(&server, it, 0, Ending::Trivial);
    assert_eq!(estimate_ms(&server, it), 50);
}

#[test]
fn a_flood_of_patterns_does_not_evict_the_expensive_one() {
    let server = server();
    teach(&server, subject(-1, 1.0), 2 * SECOND, Ending::Finished);
    for pattern in 0..5000 {
        teach(&server, subject(pattern, 1.0), 2 * MS, Ending::Finished);
    }
    assert_eq!(estimate_ms(&server, subject(-1, 1.0)), 2000);
    assert_eq!(server.shared.budgets.model.patterns.list().count(), 64);
}
