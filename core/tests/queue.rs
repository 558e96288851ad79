//! Statements that wait.

mod server;

use server::{MS, START, Server, Statement, budget};
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::time::SECOND;
use traffic_control_core::budgets::bucket::Users;
use traffic_control_core::budgets::gate::{Blocking, Step};
use traffic_control_core::budgets::limits::Circumstance;
use traffic_control_core::policy::Metric;
use traffic_control_core::policy::config::BuiltinMetric;

const ONE_AT_A_TIME: &str = r#""max_concurrency": 1, "max_wait": "10s""#;

fn arrive(process: u32, tags: &str) -> Statement {
    Statement::new(process, tags, 0, START + i64::from(process))
}

fn waits(step: Step) -> bool {
    matches!(step, Step::Wait { .. })
}

#[test]
fn writers_go_first_then_the_earliest_and_only_the_next_is_woken() {
    let server = Server::with_budget(ONE_AT_A_TIME);
    let mut running = arrive(0, "").admitted(&server);
    let mut line = vec![arrive(1, ""), arrive(2, ""), arrive(3, "").having_written()];
    line = line.into_iter().map(|it| it.queued(&server)).collect();
    for next in [3, 1, 2] {
        server.take_woken();
        running.finish(&server, 0);
        assert_eq!(server.take_woken(), [next]);
        running = line.remove(line.iter().position(|it| it.process == next).unwrap());
        assert!(line.iter_mut().all(|other| waits(other.ask(&server, START + MS))));
        assert_eq!(running.ask(&server, START + MS), Step::Admitted);
    }
    assert_eq!(server.bucket("b", None, START), (1, 0, 0));
}

#[test]
fn a_small_newcomer_does_not_pass_a_large_waiter() {
    let server = Server::with_budget(r#""server_share": 20, "max_wait": "10s""#);
    server.run("", 900 * MS, START).unwrap();
    let mut large = Statement::new(1, "", 500 * MS, START);
    assert_eq!(large.ask(&server, START), Step::Wait { until: START + 2 * SECOND });
    let mut small = Statement::new(2, "", MS, START + 1).queued(&server);
    assert_eq!(large.ask(&server, START + 2 * SECOND), Step::Admitted);
    assert_eq!(server.take_woken(), [2]);
    assert_eq!(small.ask(&server, START + 3 * SECOND), Step::Admitted);
}

#[test]
fn the_deadline_and_a_full_queue_refuse() {
    let mut server = Server::with_budget(&format!(r#"{ONE_AT_A_TIME}, "max_waiting": 1"#));
    let _running = arrive(0, "").admitted(&server);
    let mut waiter = arrive(1, "").queued(&server);
    assert_eq!(arrive(2, "").refusal(&server, START + 2).circumstance, Circumstance::QueueFull);
    let late = waiter.refusal(&server, START + 1 + 10 * SECOND);
    assert_eq!(late.circumstance, Circumstance::WaitedOut(10 * SECOND));
    assert_eq!(server.reason(late), "max_concurrency");

    server.settings.max_waiting = 0;
    server.reload(&budget(ONE_AT_A_TIME), r#"{"budget": "b"}"#, START);
    assert_eq!(arrive(3, "").refusal(&server, START + 3).circumstance, Circumstance::QueueFull);
}

#[test]
fn one_tenants_waiters_hold_nothing_and_block_nobody_else() {
    let budgets = format!(
        r#"[{{"name": "all", "mode": "enforce", "max_concurrency": 2, "max_wait": "10s"}}, {}]"#,
        budget(ONE_AT_A_TIME)
    );
    let rules = r#"[{"budget": "all"}, {"budget": "b", "each": "tags.tenant"}]"#;
    let server = Server::new(64, &budgets, rules);
    let _running = arrive(0, "tenant=1").admitted(&server);
    let _waiter = arrive(1, "tenant=1").queued(&server);
    assert_eq!(server.bucket("all", None, START), (1, 0, 0));
    arrive(2, "tenant=2").admitted(&server);
}

#[test]
fn two_busy_queues_do_not_starve_a_statement_that_needs_both() {
    let budgets = format!(
        "[{}, {}]",
        budget(ONE_AT_A_TIME),
        budget(ONE_AT_A_TIME).replace(r#""b""#, r#""c""#)
    );
    let rules = r#"[{"budget": "b", "tags": {"b": 1}}, {"budget": "c", "tags": {"c": 1}}]"#;
    let server = Server::new(64, &budgets, rules);
    let tags = ["b=1", "c=1"];
    let mut running = [0, 1].map(|at| arrive(at, tags[at as usize]).admitted(&server));
    let mut both = arrive(2, "b=1,c=1").queued(&server);
    // The slots come free in turn, and each is wanted at once by a newcomer.
    let admitted_in_round = (0..10).find(|&round| {
        let at = round as usize % 2;
        running[at].finish(&server, 0);
        if both.ask(&server, START + MS) == Step::Admitted {
            return true;
        }
        running[at] = arrive(10 + round, tags[at]);
        running[at].ask(&server, START + MS);
        false
    });
    assert_eq!(admitted_in_round, Some(2));
    assert_eq!(server.bucket("b", None, START), (1, 0, 0));
    assert_eq!(server.bucket("c", None, START), (1, 1, 0));
}

#[test]
fn a_waiter_that_blocks_others_is_refused_or_let_in_one_at_a_time() {
    let server = Server::with_budget(ONE_AT_A_TIME);
    let _running = arrive(0, "").admitted(&server);
    let mut reader = arrive(1, "").queued(&server);
    let [mut first, mut second, mut third] =
        [2, 3, 4].map(|process| arrive(process, "").having_written().queued(&server));
    let now = START + 200 * MS;
    for waiter in [&mut reader, &mut first, &mut second, &mut third] {
        waiter.attempt.blocking = Blocking::Others;
    }
    let circumstance = reader.refusal(&server, now).circumstance;
    assert!(matches!(circumstance, Circumstance::BlockedOthers(_)));
    assert_eq!(first.ask(&server, now), Step::Admitted);
    assert!(waits(second.ask(&server, now + SECOND)));
    first.finish(&server, 0);
    assert_eq!(second.ask(&server, now + SECOND), Step::Admitted);
    assert_eq!(server.bucket("b", None, now), (2, 1, 0));

    // The one let in may itself be stuck behind this waiter.
    assert_eq!(server.over_limit(), [second.process]);
    server.host.stuck.lock().unwrap().push(second.process);
    assert!(waits(third.ask(&server, now + SECOND)));
    let mut fourth = arrive(5, "").having_written().queued(&server);
    (third.attempt.blocking, fourth.attempt.blocking) = (Blocking::Overdraft, Blocking::Overdraft);
    assert_eq!(third.ask(&server, now + SECOND), Step::Admitted);
    assert!(waits(fourth.ask(&server, now + SECOND)));

    // It has lost the place, and so gives none back.
    second.finish(&server, 0);
    assert!(waits(fourth.ask(&server, now + SECOND)));
    third.finish(&server, 0);
    assert!(server.over_limit().is_empty());
    assert_eq!(fourth.ask(&server, now + SECOND), Step::Admitted);
}

#[test]
fn a_reload_that_lifts_the_limit_or_removes_the_budget_frees_the_waiter() {
    for (budgets, rules) in
        [(budget(r#""max_concurrency": 5"#), r#"{"budget": "b"}"#), (String::new(), "")]
    {
        let mut server = Server::with_budget(ONE_AT_A_TIME);
        let _running = arrive(0, "").admitted(&server);
        let mut waiter = arrive(1, "").queued(&server);
        server.reload(&budgets, rules, START);
        assert_eq!(waiter.ask(&server, START + MS), Step::Admitted);
        assert!(!waiter.attempt.is_waiting());
    }
}

#[test]
fn waiters_leave_one_by_one_after_a_recovery() {
    let server = Server::with_budget(r#""thresholds": {"load_average": 1}, "max_wait": "1min""#);
    let post = |value: f64, now| {
        let metric = Metric::Builtin(BuiltinMetric::LoadAverage);
        server.shared.budgets.health.post(metric, Ok(value.into()), now);
    };
    post(2.0, START);
    let mut line: Vec<_> = (0..6).map(|process| arrive(process, "").queued(&server)).collect();
    let mut left_at = Vec::new();
    for tick in 1..2000 {
        let now = START + tick * MS;
        post(0.5, now);
        let before = line.len();
        line.retain_mut(|waiter| waits(waiter.ask(&server, now)));
        left_at.extend((line.len()..before).map(|_| tick));
    }
    assert_eq!(left_at.len(), 6);
    assert_eq!(left_at[..2], [1, 251]);
    assert!(left_at.windows(2).all(|pair| pair[1] - pair[0] >= 80));
}

#[test]
fn nothing_queues_on_a_metric_that_its_snapshot_holds_up() {
    let keys = r#""thresholds": {"replication_lag": "1s", "xmin_age": 10}, "max_wait": "1min""#;
    for (metric, on_standby, queues) in [
        (BuiltinMetric::XminAge, false, false),
        (BuiltinMetric::ReplicationLag, true, false),
        (BuiltinMetric::ReplicationLag, false, true),
    ] {
        let server = Server::with_budget(keys);
        server.shared.budgets.health.post(Metric::Builtin(metric), Ok(5000.0.into()), START);
        let mut statement = arrive(1, "");
        server.host.is_standby.store(on_standby, Relaxed);
        assert_eq!(waits(statement.ask(&server, START + 1)), queues, "{metric:?}");
    }
}

/// Sleepers are asked again only when woken or when their timer ends, so a lost wake-up shows as a
/// statement that waits out its deadline.
#[test]
fn no_wake_up_is_lost() {
    let budgets = r#"[{"name": "a", "mode": "enforce", "max_concurrency": 2, "max_wait": "1h"},
        {"name": "b", "mode": "enforce", "max_concurrency": 1, "server_share": 30, "max_wait": "1h"},
        {"name": "c", "mode": "enforce", "max_concurrency": 1, "max_wait": "1h"}]"#;
    let rules = r#"[{"budget": "a", "tags": {"a": 1}}, {"budget": "b", "each": "tags.t"},
        {"budget": "c", "tags": {"c": 1}}]"#;
    for seed in 0..200 {
        let server = Server::new(64, budgets, rules);
        let mut random = fastrand::Rng::with_seed(seed);
        let mut due: Vec<_> = (0..20)
            .map(|process| {
                let tags =
                    format!("a={},c={},t={}", random.u8(..2), random.u8(..2), random.u8(..3));
                let at = START + random.i64(0..SECOND);
                (at, Statement::new(process, &tags, random.i64(0..SECOND), at))
            })
            .collect();
        while let Some(next) = (0..due.len()).min_by_key(|&at| due[at].0) {
            let (now, statement) = &mut due[next];
            let now = *now;
            assert!(now < START + 600 * SECOND, "seed {seed}");
            if statement.grant.holds.is_empty() {
                due[next].0 = match statement.ask(&server, now) {
                    Step::Admitted => now + random.i64(1..SECOND),
                    Step::Wait { until } => until,
                    Step::Refused(objection) => panic!("seed {seed}: {objection:?}"),
                };
            } else {
                due.swap_remove(next).1.finish(&server, random.i64(0..SECOND));
            }
            for process in server.take_woken() {
                due.iter_mut().find(|(_, it)| it.process == process).unwrap().0 = now;
            }
        }
        let mut buckets = server.shared.budgets.buckets.list(&server.policy);
        let is_empty = |users: Users| users.running() + users.waiting() == 0;
        assert!(buckets.all(|listed| is_empty(listed.bucket.users())), "seed {seed}");
    }
}
