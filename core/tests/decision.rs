//! The decision on one statement.

mod server;

use server::{MS, START, Server, Statement, budget};
use traffic_control_core::base::time::SECOND;
use traffic_control_core::budgets::gate::{Attempt, Step};
use traffic_control_core::budgets::limits::Circumstance;
use traffic_control_core::decisions::Verb;
use traffic_control_core::measure::model::Cost;
use traffic_control_core::policy::Metric;
use traffic_control_core::policy::config::{BuiltinMetric, Measure, Mode};

const LAG: Metric = Metric::Builtin(BuiltinMetric::ReplicationLag);

#[test]
fn a_full_bucket_says_when_to_retry_and_is_right() {
    let server = Server::with_budget(r#""server_share": 40"#);
    server.run("", 1800 * MS, START).unwrap();
    let objection = Statement::new(1, "", 410 * MS, START).refusal(&server, START);
    let message = objection.decide(&server.policy, None, Mode::Enforce, Verb::Refuse).message;
    assert_eq!(message.text, r#"Traffic Control: budget "b" exceeded server_share"#);
    assert_eq!(message.detail, "Estimated 410 ms; 1.8 s of the 2 s burst limit is in use.");
    assert_eq!(message.hint, "Retry in 525 ms.");
    assert_eq!(server.run("", 410 * MS, START + 524 * MS), Err("server_share"));
    assert_eq!(server.run("", 410 * MS, START + 526 * MS), Ok(()));
}

#[test]
fn only_a_default_burst_admits_any_one_statement() {
    let server = Server::with_budget(r#""server_share": 10"#);
    assert_eq!(server.run("", 60 * SECOND, START), Ok(()));
    assert_eq!(server.bucket("b", None, START), (0, 0, 60_000));
    assert_eq!(server.run("", MS, START), Err("server_share"));

    let server = Server::with_budget(r#""server_share": 10, "burst_limit": "1s""#);
    assert_eq!(server.run("", 1001 * MS, START), Err("burst_limit"));
    assert_eq!(server.run("", 1000 * MS, START), Ok(()));
}

#[test]
fn zero_refuses_even_a_free_statement_for_good() {
    for (keys, reason) in [
        (r#""max_concurrency": 0"#, "max_concurrency"),
        (r#""per_query_limit": 0"#, "per_query_limit"),
        (r#""server_share": 0"#, "server_share"),
        (r#""server_share": 5, "burst_limit": 0"#, "burst_limit"),
    ] {
        let server = Server::with_budget(&format!(r#"{keys}, "max_wait": "1s""#));
        assert_eq!(server.run("", 0, START), Err(reason));
        assert_eq!(server.run("", 0, START + 3600 * SECOND), Err(reason));
    }
}

#[test]
fn limits_are_checked_in_order() {
    let mut server = Server::with_budget(r#""server_share": 1"#);
    let _running = Statement::new(1, "", SECOND, START).admitted(&server);
    server.shared.budgets.health.post(LAG, Ok(9000.0.into()), START);
    let mut keys = r#""server_share": 1"#.to_owned();
    for (key, reason) in [
        (r#""max_concurrency": 1"#, "max_concurrency"),
        (r#""per_query_limit": "1ms""#, "per_query_limit"),
        (r#""thresholds": {"replication_lag": "5s"}"#, "replication_lag"),
        (r#""reject_percent": 100"#, "reject_percent"),
    ] {
        keys = format!("{keys}, {key}");
        server.reload(&budget(&keys), r#"{"budget": "b"}"#, START);
        assert_eq!(server.run("", 5 * MS, START), Err(reason));
    }
}

#[test]
fn a_refusal_by_one_budget_takes_nothing_from_another() {
    let budgets = r#"[{"name": "a", "mode": "enforce", "server_share": 50},
        {"name": "w", "server_share": 50}, {"name": "z", "mode": "enforce", "per_query_limit": "1ms"}]"#;
    let server = Server::new(64, budgets, r#"[{"budget": "a"}, {"budget": "w"}, {"budget": "z"}]"#);
    assert_eq!(server.run("", 5 * MS, START), Err("per_query_limit"));
    for name in ["a", "w", "z"] {
        assert_eq!(server.bucket(name, None, START), (0, 0, 0));
        assert_eq!(server.shared.budgets.counters.admitted(server.budget(name).id), 0);
    }
}

#[test]
fn warnings_predict_refusals() {
    let keys = r#""server_share": 20, "max_concurrency": 2, "per_query_limit": "400ms""#;
    let enforcing = Server::with_budget(keys);
    let warning = Server::new(64, &budget(keys).replace("enforce", "warn"), r#"{"budget": "b"}"#);
    let mut random = fastrand::Rng::with_seed(3);
    let (mut now, mut running, mut refusals) = (START, Vec::new(), 0);
    for _ in 0..2000 {
        now += random.i64(0..300 * MS);
        let estimate = random.i64(0..500 * MS);
        let mut real = Statement::new(1, "", estimate, now);
        let warned = Statement::new(1, "", estimate, now).admitted(&warning);
        match real.ask(&enforcing, now) {
            Step::Refused(objection) => {
                assert_eq!(warned.grant.warnings, [objection]);
                refusals += 1;
            }
            _ => assert_eq!(warned.grant.warnings, []),
        }
        running.push((real, warned));
        while !running.is_empty() && random.u8(..3) > 0 {
            let (mut real, mut warned) = running.swap_remove(random.usize(..running.len()));
            let used = random.i64(0..300 * MS);
            real.finish(&enforcing, used);
            warned.finish(&warning, used);
        }
    }
    assert!((200..1800).contains(&refusals), "{refusals}");
}

#[test]
fn a_warning_threshold_warns_and_still_charges() {
    let server = Server::with_budget(r#""server_share": 20, "warning_threshold": 80"#);
    let quiet = Statement::new(1, "", 700 * MS, START).admitted(&server);
    assert_eq!(quiet.grant.warnings, []);
    let near = Statement::new(2, "", 200 * MS, START).admitted(&server);
    assert_eq!(near.grant.warnings[0].circumstance, Circumstance::Near);
    assert_eq!(server.bucket("b", None, START), (2, 0, 900));
}

#[test]
fn reject_percent_refuses_that_many() {
    let server = Server::with_budget(r#""reject_percent": 30"#);
    let refused = (0..10_000).filter(|tick| server.run("", 0, START + tick).is_err());
    assert!((2850..3150).contains(&refused.count()));
}

#[test]
fn a_stale_metric_follows_on_stale() {
    for (on_stale, verdict) in [("allow", Ok(())), ("refuse", Err("replication_lag"))] {
        let keys =
            format!(r#""thresholds": {{"replication_lag": "5s"}}, "on_stale": "{on_stale}""#);
        let server = Server::with_budget(&keys);
        let board = &server.shared.budgets.health;
        assert_eq!(server.run("", 0, START), verdict, "never sampled");
        board.post(LAG, Ok(5000.0.into()), START);
        assert_eq!(server.run("", 0, START + SECOND), Ok(()));
        assert_eq!(server.run("", 0, START + SECOND + 1), verdict, "too old");
        board.post(LAG, Err("broken"), START);
        assert_eq!(server.run("", 0, START), verdict, "failed");
    }
}

#[test]
fn one_probe_is_let_through_each_interval_and_cut_off_at_the_limit() {
    let server = Server::with_budget(r#""per_query_limit": "100ms", "server_share": 10"#);
    let mut probes = Vec::new();
    for second in 0..100 {
        let now = START + second * SECOND;
        let mut statement = Statement::new(1, "", 9 * SECOND, now);
        if statement.ask(&server, now) == Step::Admitted {
            assert_eq!(statement.grant.cutoffs[Measure::Cpu as usize].unwrap().after, 100 * MS);
            assert_eq!(server.bucket("b", None, now), (1, 0, 100));
            statement.finish(&server, 100 * MS);
            probes.push(second);
        }
    }
    assert_eq!(probes, [30, 60, 90]);
}

#[test]
fn a_probe_that_another_limit_stops_is_not_used_up() {
    let server = Server::with_budget(r#""per_query_limit": "100ms", "max_concurrency": 1"#);
    assert_eq!(server.run("", SECOND, START), Err("per_query_limit"));
    let mut holder = Statement::new(1, "", 0, START).admitted(&server);
    assert_eq!(server.run("", SECOND, START + 31 * SECOND), Err("per_query_limit"));
    holder.finish(&server, 0);
    assert_eq!(server.run("", SECOND, START + 32 * SECOND), Ok(()));
}

#[test]
fn admission_allocates_nothing() {
    let server =
        Server::with_budget(r#""server_share": 50, "max_concurrency": 2, "per_query_limit": "1s""#);
    let mut statement = Statement::new(1, "job=x", MS, START).admitted(&server);
    let allocations = allocation_counter::measure(|| {
        for _ in 0..100 {
            statement.finish(&server, MS);
            assert_eq!(statement.ask(&server, START), Step::Admitted);
        }
    });
    assert_eq!(allocations.count_total, 0);
}

/// Twin servers get the same statements. On one, each is examined anew.
#[test]
fn sparing_an_examination_changes_no_decision() {
    let limits = [
        r#""server_share": 20"#,
        r#""server_share": 5, "burst_limit": "30ms", "warning_threshold": 60"#,
        r#""max_concurrency": 2, "cancel_after": "1s""#,
        r#""max_concurrency": 2, "max_wait": "20ms", "server_share": 30"#,
        r#""per_query_limit": "15ms", "max_concurrency": 3, "warning_threshold": 90"#,
        r#""reject_percent": 20"#,
        r#""thresholds": {"replication_lag": "5s"}"#,
    ];
    let mut spared = 0;
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let names = &["b", "c"][..random.usize(1..=2)];
        let list = |each: &mut dyn FnMut(&&str) -> String| {
            format!("[{}]", names.iter().map(each).collect::<Vec<_>>().join(","))
        };
        let budgets = list(&mut |name| {
            let mode = ["enforce", "enforce", "warn"][random.usize(..3)];
            let keys = limits[random.usize(..limits.len())];
            format!(r#"{{"name": "{name}", "mode": "{mode}", {keys}}}"#)
        });
        let rules = list(&mut |name| format!(r#"{{"budget": "{name}", "tags": {{"to": "b"}}}}"#));
        let servers = [(); 2].map(|()| Server::new(64, &budgets, &rules));
        let mut connections = [0, 1, 2, 3].map(|process| {
            servers.each_ref().map(|server| {
                let mut statement = Statement::new(process, "to=b", 0, START);
                statement.claims.find(&server.policy, &statement.facts, 0);
                statement
            })
        });
        let (mut now, mut is_running) = (START, [false; 4]);
        for _ in 0..300 {
            now += random.i64(1..5) * MS;
            let (process, cost) = (random.usize(..4), random.i64(0..20) * MS);
            let lag = if random.u8(..10) == 0 { 9000.0 } else { 0.0 };
            let outcomes = [0, 1].map(|twin| {
                let (server, it) = (&servers[twin], &mut connections[process][twin]);
                server.shared.budgets.health.post(LAG, Ok(lag.into()), now);
                let step = if is_running[process] {
                    it.finish(server, cost);
                    None
                } else if it.attempt.is_waiting() {
                    Some(it.ask_once(server, now))
                } else {
                    it.estimate = Cost { cpu: cost, wall: cost };
                    it.attempt = Attempt::new(it.process, false, now);
                    it.grant.clear();
                    let gate = server.gate(it.process);
                    let is_spared = twin == 0
                        && gate.admit_as_before(&it.claims, it.estimate, &mut it.grant, now);
                    spared += usize::from(is_spared);
                    Some(if is_spared { Step::Admitted } else { it.ask_once(server, now) })
                };
                let state = |name: &&str| {
                    let admitted = server.shared.budgets.counters.admitted(server.budget(name).id);
                    (server.bucket(name, None, now), admitted)
                };
                let states: Vec<_> = names.iter().map(state).collect();
                (step, it.grant.warnings.clone(), it.grant.cutoffs, it.grant.warn_after, states)
            });
            assert_eq!(outcomes[0], outcomes[1], "seed {seed}: {budgets}");
            is_running[process] = outcomes[0].0 == Some(Step::Admitted);
        }
    }
    assert!(spared > 2000, "{spared}");
}

#[test]
fn debt_drains_at_any_rate_after_years() {
    let year = 365 * 24 * 3600 * SECOND;
    for (share, one_ms_takes) in [("100", MS), ("0.001", 100 * SECOND)] {
        let server = Server::with_budget(&format!(r#""server_share": {share}"#));
        let now = START + 20 * year;
        server.run("", 100 * MS, now).unwrap();
        assert_eq!(server.bucket("b", None, now + 40 * one_ms_takes), (0, 0, 60), "{share}");
    }
}
