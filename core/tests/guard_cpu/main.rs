//! The `cpu` guard against stock Postgres on simulated machines, and its scheduler alone.

mod scheduler;
#[path = "../server/mod.rs"]
mod server;
mod simulation;

use server::MS;
use simulation::{ENDLESS, Got, Group, LIGHT_TRAFFIC, Simulation, group};
use traffic_control_core::base::time::{Nanos, SECOND};
use traffic_control_core::decisions::Outcome;
use traffic_control_core::guards::cpu::CpuVerdict;

/// Fewer steps on the large machine, each of which takes longer to simulate.
const MACHINES: [(usize, Nanos); 3] = [(2, 4 * SECOND), (16, SECOND), (128, SECOND / 2)];
const LONE_QUERY: Group = Group { rest: 20 * MS, ..group(1, 10 * MS) };

fn run(protect: &str, cpus: usize, neighbours: usize, groups: &[Group], time: Nanos) -> Vec<Got> {
    let mut simulation = Simulation::new(protect, "", cpus, groups);
    simulation.neighbours = neighbours;
    simulation.run(300 * MS);
    simulation.run(time)
}

fn total(got: &[Got]) -> f64 {
    got.iter().map(|it| it.cpus).sum()
}

/// Returns what the groups got under the guard.
#[track_caller]
fn assert_harmless(cpus: usize, neighbours: usize, groups: &[Group], time: Nanos) -> Vec<Got> {
    let [stock, ours] = ["off", "cpu"].map(|it| run(it, cpus, neighbours, groups, time));
    assert!(
        total(&ours) >= 0.9 * total(&stock),
        "{cpus} CPUs: {} of {}",
        total(&ours),
        total(&stock)
    );
    for (at, (before, now)) in stock.iter().zip(&ours).enumerate() {
        if before.cpus < 0.95 * total(&stock) / groups.len() as f64 {
            assert!(
                now.cpus >= 0.9 * before.cpus,
                "{cpus} CPUs, group {at}: {} of {}",
                now.cpus,
                before.cpus
            );
            assert!(now.percentile(50) <= before.percentile(50) / 5 * 6, "{cpus} CPUs, group {at}");
        }
    }
    ours
}

#[test]
fn a_lone_query_is_quick_beside_any_storm_and_the_storm_keeps_the_rest() {
    for (cpus, time) in MACHINES {
        let storm = group((5 * cpus).max(40), ENDLESS);
        let of_many_queries = Group { queries: 8, ..storm };
        for storm in
            [storm, Group { names: 40, ..storm }, Group { length: 60 * MS, ..of_many_queries }]
        {
            let lone = Group { named_like: Some(0), ..LONE_QUERY };
            let got = run("cpu", cpus, 0, &[storm, lone], time);
            assert!(
                got[1].percentile(95) <= 20 * MS,
                "{cpus} CPUs, {storm:?}: {:?}",
                got[1].latencies
            );
            assert!(total(&got) > 0.95 * cpus as f64, "{cpus} CPUs: {}", total(&got));
        }
    }
}

#[test]
fn a_workload_gets_no_more_for_having_more_connections() {
    for (cpus, time) in MACHINES {
        let got = assert_harmless(cpus, 0, &[group(4 * cpus, SECOND), group(cpus, SECOND)], time);
        assert!(got[1].cpus > 0.45 * cpus as f64, "{cpus} CPUs: {}", got[1].cpus);
    }
}

#[test]
fn nothing_pauses_without_a_victim_or_without_a_crowd() {
    let flood = group(8, 0);
    let on_a_disk = Group { busy: 0.1, ..group(64, 50 * MS) };
    let pooled = Group { quick_ones: 75, ..group(8, 400 * MS) };
    for groups in [
        &[group(600, 11 * MS)][..],
        &[Group { names: 8, ..group(16, 20 * MS) }],
        &[group(1, 20 * MS), flood],
        &[group(4, 20 * MS), flood],
        &[group(1, ENDLESS), LIGHT_TRAFFIC],
        &[on_a_disk, LIGHT_TRAFFIC],
        &[pooled, LIGHT_TRAFFIC],
    ] {
        let got = run("cpu", 2, 0, groups, SECOND);
        assert_eq!(got[0].pauses, 0, "{} connections", groups[0].connections);
    }
}

#[test]
fn no_cpu_goes_to_other_programs() {
    for (cpus, time) in [(2, 10 * SECOND), (16, 3 * SECOND)] {
        for neighbours in [cpus / 2, cpus, 4 * cpus] {
            assert_harmless(cpus, neighbours, &[group(4 * cpus, 20 * MS), LIGHT_TRAFFIC], time);
        }
    }
}

#[test]
fn it_rests_beside_a_neighbour_and_holds_again_once_that_has_gone() {
    let mut simulation = Simulation::new("cpu", "", 128, &[group(512, ENDLESS), LIGHT_TRAFFIC]);
    simulation.neighbours = 128;
    simulation.run(800 * MS);
    assert_eq!(simulation.state().verdict, CpuVerdict::Resting);
    assert_eq!(simulation.state().waiters, 0);
    simulation.neighbours = 0;
    simulation.run(2 * SECOND);
    let state = simulation.state();
    assert_eq!((state.verdict, state.holders, state.waiters), (CpuVerdict::Holding, 128, 384));
}

#[test]
fn it_goes_on_holding_if_the_missing_cpu_is_not_its_doing() {
    let mut simulation = Simulation::new("cpu", "", 8, &[group(40, ENDLESS), LIGHT_TRAFFIC]);
    simulation.cpus = 5;
    simulation.run(3 * SECOND / 2);
    for _ in 0..20 {
        simulation.run(100 * MS);
        assert_eq!(simulation.state().verdict, CpuVerdict::Holding);
    }
}

#[test]
fn long_statements_keep_their_share_beside_a_flood_of_short_ones() {
    let got = assert_harmless(2, 0, &[group(12, 20 * MS), group(8, 0)], 8 * SECOND);
    assert!(got[0].cpus > 1.0, "{}", got[0].cpus);
}

#[test]
fn random_mixes_come_to_no_harm() {
    for seed in [37, 55].into_iter().chain(0..14) {
        let mut random = fastrand::Rng::with_seed(seed);
        let cpus = [1, 2, 4][random.usize(..3)];
        let groups: Vec<_> = (0..random.usize(2..5))
            .map(|_| Group {
                busy: [1.0, 1.0, 0.5, 0.1][random.usize(..4)],
                rest: [0, 0, 30 * MS][random.usize(..3)],
                quick_ones: [0, 0, 0, 50][random.usize(..4)],
                ..group(
                    [1, 1, 2, 6, 16][random.usize(..5)],
                    [0, 5 * MS, 20 * MS, 200 * MS][random.usize(..4)],
                )
            })
            .collect();
        println!("seed {seed}: {groups:?}");
        assert_harmless(cpus, [0, 0, cpus][random.usize(..3)], &groups, 5 * SECOND);
    }
}

#[test]
fn a_statement_without_checkpoints_does_not_keep_its_turn() {
    let stuck = Group { has_checkpoints: false, is_tagged: true, ..group(2, ENDLESS) };
    let other = Group { is_tagged: true, ..group(1, 40 * MS) };
    for priority in ["normal", "low"] {
        let keys = format!(r#""priority": "{priority}""#);
        let got = Simulation::new("off", &keys, 2, &[stuck, other, LIGHT_TRAFFIC]).run(2 * SECOND);
        assert!(got[1].percentile(50) < 500 * MS, "{priority}: {:?}", got[1].latencies);
    }
}

#[test]
fn warn_mode_pauses_nothing_and_both_modes_leave_events() {
    for (protect, outcome) in [("cpu=warn", Outcome::Warned), ("cpu", Outcome::Paused)] {
        let mut simulation = Simulation::new(protect, "", 2, &[group(8, 50 * MS), LIGHT_TRAFFIC]);
        let got = simulation.run(2 * SECOND);
        assert_eq!(got[0].pauses > 0, outcome == Outcome::Paused);
        let events = simulation.machine.events();
        assert!(!events.is_empty() && events.iter().all(|it| it.outcome == outcome));
    }
}
