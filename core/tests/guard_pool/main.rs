//! The `pool` guard on simulated applications, each with many seeds.

mod application;
#[path = "../server/mod.rs"]
mod server;

use application::{Application, Fate, HEALTHY, NeverInTransaction, Route, connect, rename};
use server::MS;
use traffic_control_core::base::time::{MINUTE, SECOND};
use traffic_control_core::decisions::Outcome;
use traffic_control_core::guards::pool::census::summarize;

const SEEDS: u64 = 12;
const SLOW: Route = Route { per_second: 50.0, takes: SECOND, queries: (100, 1), uses_cpu: true };
const LOCKED: Route = Route { takes: 8 * SECOND, uses_cpu: false, ..SLOW };

fn after_ordinary_traffic(protect: &str, size: usize, processes: usize, seed: u64) -> Application {
    let mut application = Application::new(protect, size, processes, seed);
    assert_eq!(application.run(5 * SECOND)[0].percent_served(), 100);
    application
}

fn shed(fates: &[Fate]) -> u32 {
    fates.iter().map(|it| it.shed).sum()
}

#[test]
fn healthy_requests_are_served_from_two_and_a_half_seconds_on_and_all_soon_after_the_cause_goes() {
    let outages = [
        ("a slow route", 20, 1, SLOW),
        ("a frequent query", 20, 1, Route { per_second: 120.0, takes: 400 * MS, ..SLOW }),
        ("a locked row of a healthy query", 20, 1, Route { queries: (1, 1), ..LOCKED }),
        ("a large customer of a healthy query", 20, 1, Route { queries: (1, 1), ..SLOW }),
        ("dozens of shapes", 20, 1, Route { queries: (100, 48), ..SLOW }),
        ("small pools", 24, 8, SLOW),
        ("one small pool", 4, 1, Route { per_second: 20.0, ..SLOW }),
        ("a large pool", 100, 1, Route { per_second: 150.0, takes: 2 * SECOND, ..SLOW }),
    ];
    for (name, size, processes, culprit) in outages {
        for seed in 0..SEEDS {
            let mut application = after_ordinary_traffic("all", size, processes, seed);
            application.routes.push(culprit);
            application.run(2500 * MS);
            let during = application.run(12 * SECOND);
            assert!(during[0].percent_served() >= 95, "{name}, seed {seed}: {during:?}");
            assert!(during[0].shed == 0 && during[1].late > 0, "{name}, seed {seed}: {during:?}");
            application.routes[1].takes = MS;
            application.run(5 * SECOND);
            let after = application.run(2 * SECOND);
            assert!(
                shed(&after) == 0 && after[1].percent_served() >= 99,
                "{name}, seed {seed}: {after:?}"
            );
        }
    }
}

#[test]
fn a_small_application_is_protected() {
    for seed in 0..SEEDS {
        let mut application = Application::new("all", 10, 1, seed);
        application.routes[0].per_second = 20.0;
        application.run(10 * SECOND);
        application.routes.push(Route { per_second: 5.0, takes: 4 * SECOND, ..SLOW });
        application.run(8 * SECOND);
        let fates = application.run(10 * SECOND);
        assert!(fates[0].percent_served() >= 95, "seed {seed}: {fates:?}");
    }
}

#[test]
fn a_pool_that_opens_connections_as_it_needs_them_is_protected() {
    for seed in 0..SEEDS {
        let mut application = after_ordinary_traffic("all", 1, 1, seed);
        application.routes.push(Route { per_second: 40.0, ..LOCKED });
        for _ in 1..20 {
            application.run(25 * MS);
            application.open_connection();
        }
        application.run(2 * SECOND);
        let fates = application.run(4 * SECOND);
        assert!(fates[0].percent_served() >= 95, "seed {seed}: {fates:?}");
    }
}

#[test]
fn protection_lasts_while_a_flood_grows() {
    for seed in 0..SEEDS {
        let mut application = after_ordinary_traffic("all", 20, 1, seed);
        application.routes.push(SLOW);
        let mut is_protected = false;
        for per_second in (10..120).step_by(5) {
            application.routes[1].per_second = per_second.into();
            let fates = application.run(SECOND);
            assert!(
                !is_protected || fates[0].percent_served() >= 95,
                "seed {seed} at {per_second}: {fates:?}"
            );
            is_protected |= shed(&fates) > 0 && fates[0].percent_served() == 100;
        }
        assert!(is_protected, "seed {seed}");
    }
}

#[test]
fn only_a_query_that_is_always_slow_is_shed_at_once() {
    for (culprit, is_at_once) in
        [(SLOW, true), (Route { queries: (1, 1), ..SLOW }, false), (LOCKED, false)]
    {
        let mut application = after_ordinary_traffic("all", 20, 1, 0);
        application.routes.push(culprit);
        let fates = application.run(6 * SECOND);
        assert!(fates[1].shed > 100);
        assert_eq!(fates[1].shed_at_once > 0, is_at_once);
    }
}

#[test]
fn an_ordinary_slow_query_is_not_shed_with_the_culprit() {
    for seed in 0..SEEDS {
        let mut application = Application::new("all", 20, 1, seed);
        application.routes.push(Route {
            per_second: 3.0,
            takes: 50 * MS,
            queries: (50, 1),
            ..SLOW
        });
        application.run(5 * SECOND);
        application.routes.push(SLOW);
        application.run(2500 * MS);
        let fates = application.run(10 * SECOND);
        assert!(fates[1].shed == 0 && fates[2].shed > 300, "seed {seed}: {fates:?}");
    }
}

#[test]
fn it_lets_go_once_the_slow_statements_would_fit() {
    for seed in 0..SEEDS {
        let mut application = after_ordinary_traffic("all", 20, 1, seed);
        application.routes.push(SLOW);
        assert!(shed(&application.run(5 * SECOND)) > 0);
        application.routes[1].takes = 80 * MS;
        application.run(8 * SECOND);
        assert_eq!(shed(&application.run(10 * SECOND)), 0, "seed {seed}");
    }
}

#[test]
fn it_never_sheds_more_than_it_saves() {
    for seed in 0..SEEDS {
        let mut application = after_ordinary_traffic("all", 20, 1, seed);
        application.routes.push(SLOW);
        assert!(shed(&application.run(3 * SECOND)) > 0);
        // The culprit swells, and the healthy traffic dwindles.
        (application.routes[0].per_second, application.routes[1].per_second) = (20.0, 500.0);
        application.run(5 * SECOND);
        let fates = application.run(20 * SECOND);
        assert!(shed(&fates) <= fates[0].served + fates[0].late, "seed {seed}: {fates:?}");
    }
}

#[test]
fn harmless_loads_get_no_error() {
    type Begin = fn(&mut Application);
    let loads: [(&str, Begin); 6] = [
        ("a stall of half a second", |it| it.stalled_until = it.machine.now.get() + 500 * MS),
        ("a stall of everything", |it| it.stalled_until = it.machine.now.get() + 3 * SECOND),
        ("slow statements with room left", |it| it.routes.push(Route { per_second: 9.0, ..SLOW })),
        ("a worker whose polls give way to a burst of jobs", |it| {
            (it.routes, it.patience) = (vec![Route { per_second: 0.0, ..SLOW }], MINUTE);
            it.burst(0, 200);
        }),
        ("a worker that sends two quick statements for each job", |it| {
            it.routes =
                vec![Route { per_second: 0.0, ..HEALTHY }, Route { per_second: 0.0, ..SLOW }];
            it.patience = MINUTE;
            (0..600).for_each(|request| it.burst(usize::from(request % 3 == 0), 1));
        }),
        ("a batch that is always full", |it| {
            *it = Application::new("all", 20, 1, 0);
            it.routes = vec![HEALTHY, Route { takes: 600 * MS, ..SLOW }];
            it.burst(1, 20);
        }),
    ];
    for (name, begin) in loads {
        for seed in 0..SEEDS {
            let mut application = after_ordinary_traffic("all", 20, 1, seed);
            begin(&mut application);
            assert_eq!(shed(&application.run(15 * SECOND)), 0, "{name}, seed {seed}");
        }
    }
}

#[test]
fn an_hour_of_healthy_traffic_with_bursts_gets_no_error() {
    let (mut application, mut random) =
        (Application::new("all", 10, 1, 1), fastrand::Rng::with_seed(2));
    application.routes.push(Route { per_second: 2.0, takes: 300 * MS, queries: (50, 5), ..SLOW });
    for _ in 0..720 {
        application.routes[0].per_second = random.f64() * 150.0;
        match random.u8(..6) {
            0 => application.burst(0, 500),
            1 => application.burst(1, 15),
            2 => application.stalled_until = application.machine.now.get() + 500 * MS,
            _ => {}
        }
        assert_eq!(shed(&application.run(5 * SECOND)), 0);
    }
}

#[test]
fn warn_sheds_nothing_and_reports_what_it_would_have_shed() {
    let mut application = after_ordinary_traffic("on", 20, 1, 0);
    application.routes.push(SLOW);
    let fates = application.run(10 * SECOND);
    assert!(shed(&fates) == 0 && fates[0].percent_served() < 20);
    let [harm] = application.machine.server.shared.decisions.harm.with(|it| it.seen_after(0))[..]
    else {
        panic!()
    };
    assert_eq!(harm.culprit.rule.as_str(), r#"{"query_id": 100}"#);
    assert!(
        harm.summary.as_str().contains("of shop's 20 connections"),
        "{}",
        harm.summary.as_str()
    );
    assert!(harm.action.as_str().contains("would have shed about"));
    assert!(application.machine.events().iter().any(|it| it.outcome == Outcome::Warned));
}

#[test]
fn connections_whose_name_keeps_changing_are_one_pool() {
    let machine = Application::new("all", 0, 1, 0).machine;
    let mut clients = ["", "", "", "console"].map(|name| connect(machine, name));
    let pools = || {
        let all = summarize(&machine.guards.tables, machine.server.shared, &NeverInTransaction, 0);
        let mut all =
            Vec::from_iter(all.into_iter().map(|it| (it.application_name, it.connections)));
        all.sort();
        all
    };
    let named = |name: &str, connections| (Some(name.to_owned()), connections);
    rename(&mut clients[0], "web");
    rename(&mut clients[1], "web");
    assert_eq!(pools(), [named("", 1), named("console", 1), named("web", 2)]);
    rename(&mut clients[0], "jobs");
    rename(&mut clients[0], "web");
    assert_eq!(pools(), [(None, 3), named("console", 1)]);
    clients[0].0.exit();
    assert_eq!(pools(), [named("", 1), named("console", 1), named("web", 1)]);
}
