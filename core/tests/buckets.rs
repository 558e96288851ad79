//! Buckets against a simple model, under eviction, and under contention.

mod server;

use server::{MS, START, Server, Statement, budget};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use traffic_control_core::base::time::SECOND;
use traffic_control_core::budgets::gate::Step;

const EVERYONE: &str = r#"{"budget": "b"}"#;
const EACH_TENANT: &str = r#"{"budget": "b", "each": "tags.t"}"#;

#[test]
fn a_bucket_follows_the_leaky_model_through_reloads() {
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let keys = |share: f64| budget(&format!(r#""server_share": {share}, "burst_limit": "1s""#));
        let (mut share, mut debt, mut now) = (20.0, 0.0_f64, START);
        let mut server = Server::new(64, &keys(share), EVERYONE);
        for _ in 0..300 {
            let pause = random.i64(0..SECOND);
            now += pause;
            debt = (debt - pause as f64 * share / 100.0).max(0.0);
            if random.u8(..10) == 0 {
                share = f64::from(random.u8(1..=100));
                server.reload(&keys(share), EVERYONE, now);
            }
            let (estimate, used) = (random.i64(0..SECOND), random.i64(0..SECOND));
            let mut statement = Statement::new(1, "", estimate, now);
            let fits = debt + estimate as f64 <= SECOND as f64;
            assert_eq!(statement.ask(&server, now) == Step::Admitted, fits, "seed {seed}");
            statement.finish(&server, used);
            debt += if fits { used as f64 } else { 0.0 };
            let (running, _, seen) = server.bucket("b", None, now);
            assert!(running == 0 && (seen as f64 - debt / MS as f64).abs() < 0.6, "seed {seed}");
        }
    }
}

#[test]
fn debt_stays_exact_after_years_on_a_large_server() {
    let mut server = Server::with_budget(r#""server_share": 100"#);
    server.settings.cpus = 256.0;
    server.reload(&budget(r#""server_share": 100"#), EVERYONE, START);
    let later = START + 10 * 365 * 86_400 * SECOND;
    server.run("", 7 * MS, later).unwrap();
    assert_eq!(server.bucket("b", None, later), (0, 0, 7));
}

#[test]
fn a_flood_of_tenants_evicts_neither_the_heavy_debtor_nor_a_running_one() {
    let server = Server::new(64, &budget(r#""server_share": 1"#), EACH_TENANT);
    server.run("t=heavy", 60 * SECOND, START).unwrap();
    let _running = Statement::new(1, "t=busy", 0, START).admitted(&server);
    for tenant in 0..5000 {
        server.run(&format!("t={tenant}"), 10 * MS, START).unwrap();
    }
    assert_eq!(server.bucket("b", Some("heavy"), START), (0, 0, 60_000));
    assert_eq!(server.bucket("b", Some("busy"), START), (1, 0, 0));
    assert_eq!(server.shared.budgets.buckets.evicted.load(SeqCst), 5002 - 64);
}

#[test]
fn an_empty_bucket_makes_room_without_loss() {
    let server = Server::new(64, &budget(r#""server_share": 50"#), EACH_TENANT);
    for tenant in 0..1000 {
        server.run(&format!("t={tenant}"), MS, START + tenant * SECOND).unwrap();
    }
    assert_eq!(server.shared.budgets.buckets.evicted.load(SeqCst), 0);
}

#[test]
fn a_table_full_of_running_statements_fails_open() {
    let server = Server::new(64, &budget(r#""max_concurrency": 1"#), EACH_TENANT);
    let running: Vec<_> = (0..300)
        .map(|tenant| Statement::new(1, &format!("t={tenant}"), 0, START).admitted(&server))
        .collect();
    assert_eq!(server.shared.budgets.buckets.unavailable.load(SeqCst), 300 - 64);
    for mut statement in running {
        statement.finish(&server, MS);
    }
    let mut buckets = server.shared.budgets.buckets.list(&server.policy);
    assert!(buckets.all(|listed| listed.bucket.users().running() == 0));
}

#[test]
fn threads_never_exceed_the_limit_while_buckets_are_evicted() {
    let server = Server::new(64, &budget(r#""max_concurrency": 1"#), EACH_TENANT);
    let inside = [const { AtomicU32::new(0) }; 200];
    std::thread::scope(|scope| {
        for process in 0..4 {
            let (server, inside) = (&server, &inside);
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(process.into());
                for _ in 0..20_000 {
                    let tenant = if random.bool() { 0 } else { random.usize(..inside.len()) };
                    let mut statement = Statement::new(process, &format!("t={tenant}"), 0, START);
                    if statement.ask(server, START) == Step::Admitted {
                        assert_eq!(inside[tenant].fetch_add(1, SeqCst), 0);
                        std::hint::spin_loop();
                        inside[tenant].fetch_sub(1, SeqCst);
                        statement.finish(server, 0);
                    }
                }
            });
        }
    });
    let mut buckets = server.shared.budgets.buckets.list(&server.policy);
    assert!(buckets.all(|listed| listed.bucket.users().running() == 0));
}
