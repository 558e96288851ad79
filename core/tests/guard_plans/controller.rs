//! The plans guard's controller and table, with a made-up clock and planner.

use crate::backend::*;
use traffic_control_core::base::time::{MICROSECOND, MILLISECOND, MINUTE, Nanos, SECOND};
use traffic_control_core::guards::plans::{
    BothClocks, MOST_QUERIES, Misfit, PlanChange, PlanRun, PlanState,
};

const QUICK: Nanos = 100 * MICROSECOND;
const SLOW: Nanos = 100 * MILLISECOND;

fn learned() -> Server {
    let mut server = Server::new();
    server.serve(5 * SECOND, |_| Call::of(USUAL, QUICK));
    server
}

fn flipped() -> Call {
    Call { plan: BAD, cost: SLOW, by_usual: QUICK }
}

fn restored() -> Server {
    let mut server = learned();
    server.serve(2 * SECOND, |_| flipped());
    assert_eq!(server.changes(), [PlanChange::Regressed, PlanChange::Restored]);
    server
}

#[test]
fn five_seconds_of_steady_calls_are_enough_at_any_rate() {
    for between_calls in [200 * MICROSECOND, 10 * MILLISECOND, 900 * MILLISECOND] {
        let mut server = Server::new();
        server.between_calls = between_calls;
        server.serve(5 * SECOND, |_| Call::of(USUAL, QUICK));
        assert_eq!(server.summary().usual_cost, QUICK);
    }
}

#[test]
fn a_rare_query_is_not_remembered() {
    let mut server = Server::new();
    server.between_calls = 20 * SECOND;
    server.serve(10 * MINUTE, |_| Call::of(USUAL, QUICK));
    assert!(server.table.list(server.now).is_empty());
}

#[test]
fn few_runs_of_a_calm_query_are_measured() {
    let mut server = learned();
    server.reports = 0;
    let calls = server.serve(MINUTE, |_| Call::of(USUAL, QUICK)).calls;
    assert!(server.reports * 40 < calls, "{} of {calls}", server.reports);
}

#[test]
fn one_cold_run_does_not_hide_a_flip() {
    let mut server = Server::new();
    server.between_calls = 400 * MILLISECOND;
    server.serve(5 * SECOND, |call| Call::of(USUAL, if call == 0 { SECOND } else { QUICK }));
    assert_eq!(server.summary().usual_cost, QUICK);
}

#[test]
fn a_flip_costs_two_runs_at_most() {
    for cost in [5 * MILLISECOND, SLOW, MINUTE] {
        let mut server = learned();
        let served = server.serve(cost + 10 * SECOND, |_| Call { cost, ..flipped() });
        assert!((1..=2).contains(&(served.calls - served.replaced)), "{served:?}");
        let summary = server.summary();
        assert_eq!((summary.state, summary.regressed_cost), (PlanState::Restored, Some(cost)));
        assert_eq!(server.harmed, 1);
    }
}

#[test]
fn a_plan_that_is_less_than_ten_times_worse_becomes_the_usual_one() {
    let mut server = learned();
    let served = server.serve(MINUTE, |_| Call { cost: 9 * QUICK, ..flipped() });
    assert_eq!(served.replaced, 0);
    assert_eq!(server.summary().usual_plan, text_of(BAD));
}

#[test]
fn a_query_whose_own_plan_gets_slow_is_left_alone() {
    let mut server = learned();
    assert_eq!(server.serve(MINUTE, |_| Call::of(USUAL, SLOW)).replaced, 0);
    assert_eq!(server.changes(), []);
}

#[test]
fn where_the_planner_is_right_the_trial_is_a_few_runs() {
    for by_usual in [SLOW * 9 / 10, SLOW, 2 * SLOW, 100 * SLOW] {
        for one_in in [1, 3, 500] {
            let mut server = learned();
            let served = server.serve(5 * MINUTE, |call| match call % one_in {
                0 => Call { plan: BAD, cost: SLOW, by_usual },
                _ => Call::of(USUAL, QUICK),
            });
            assert!((1..=3).contains(&served.replaced), "{by_usual} {one_in} {served:?}");
            assert_eq!(server.changes(), [PlanChange::Regressed, PlanChange::Undone]);
            assert_eq!((server.summary().state, server.most_harmed), (PlanState::Usual, 0));
        }
    }
}

#[test]
fn a_large_tenant_that_seldom_calls_gets_no_trial() {
    let mut server = learned();
    let served = server.serve(10 * MINUTE, |call| match call % 3000 {
        0 => Call { plan: BAD, cost: SLOW, by_usual: MINUTE },
        _ => Call::of(USUAL, QUICK),
    });
    assert_eq!((served.replaced, served.slow), (0, 20));
}

#[test]
fn a_plan_that_was_right_for_a_few_values_is_tried_again_when_it_takes_over() {
    let mut server = learned();
    server.serve(MINUTE, |call| match call % 100 {
        0 => Call::of(BAD, SLOW),
        _ => Call::of(USUAL, QUICK),
    });
    server.serve(10 * SECOND, |_| flipped());
    assert_eq!(server.summary().state, PlanState::Restored);
}

#[test]
fn a_flip_for_some_values_is_undone_for_those() {
    let mut server = learned();
    let served = server.serve(20 * SECOND, |call| match call % 10 {
        0 => flipped(),
        _ => Call::of(USUAL, QUICK),
    });
    assert!(served.slow <= 2 && served.replaced > 100, "{served:?}");
}

#[test]
fn it_is_undone_when_the_usual_plan_stops_being_better() {
    let mut server = restored();
    server.serve(MINUTE, |_| Call { by_usual: 3 * SLOW, ..flipped() });
    assert_eq!(server.changes(), [PlanChange::Undone]);
}

#[test]
fn a_trial_that_ended_before_the_bad_plans_cost_was_known_is_repeated() {
    let mut server = learned();
    let unfinished = PlanRun { plan: id_of(BAD), cpu: 60 * MILLISECOND, ..PlanRun::default() };
    server.report(&unfinished);
    server.serve(SECOND, |_| Call { by_usual: SLOW, cost: SLOW, plan: BAD }.only_if_replaced());
    assert_eq!(server.changes(), [PlanChange::Regressed, PlanChange::Undone]);
    server.report(&PlanRun { reported: Some(unfinished.cpu), cpu: 10 * SECOND, ..unfinished });
    assert_eq!(server.changes(), [PlanChange::Regressed]);
}

#[test]
fn a_usual_plan_that_waits_for_the_disk_is_no_better() {
    let mut server = restored();
    let (plan, wall) = (id_of(BAD), Some(200 * SLOW));
    server.report(&PlanRun { plan, is_replaced: true, cpu: QUICK, wall, ..PlanRun::default() });
    assert_eq!(server.changes(), [], "it may have waited for a lock");
    server.report(&PlanRun {
        plan,
        is_replaced: true,
        cpu: QUICK,
        wall,
        has_read_much: true,
        ..PlanRun::default()
    });
    assert_eq!(server.changes(), [PlanChange::Undone]);
}

#[test]
fn it_lets_go_when_the_planner_chooses_well_again() {
    for plan in [USUAL, OTHER] {
        let mut server = restored();
        assert_eq!(server.serve(5 * SECOND, |_| Call::of(plan, QUICK)).replaced, 0);
        assert_eq!((server.summary().state, server.harmed), (PlanState::Usual, 0));
        assert_eq!(server.summary().usual_plan, text_of(plan));
        server.serve(11 * MINUTE, |_| Call::of(plan, QUICK));
        assert!(!server.table.flags.may_be_watched(QUERY_ID));
    }
}

#[test]
fn it_lets_go_when_the_same_plan_has_become_good() {
    let mut server = restored();
    server.serve(MINUTE, |_| Call::of(BAD, QUICK));
    assert_eq!(server.changes(), [PlanChange::LetGo]);
    assert_eq!(server.summary().usual_plan, text_of(BAD));
}

#[test]
fn probes_of_a_plan_that_stays_bad_become_rare() {
    let mut server = restored();
    server.between_calls = 100 * MILLISECOND;
    let slow = server.serve(120 * MINUTE, |_| flipped()).slow;
    assert!((4..=8).contains(&slow), "{slow}");
    assert_eq!(server.changes(), []);
}

#[test]
fn in_warn_mode_nothing_is_replaced_and_a_large_tenant_is_no_incident() {
    let mut server = learned();
    server.enforces = false;
    server.serve(MINUTE, |call| if call % 50 == 0 { flipped() } else { Call::of(USUAL, QUICK) });
    assert_eq!(server.most_harmed, 0);
    assert_eq!(server.serve(MINUTE, |_| flipped()).replaced, 0);
    assert_eq!((server.summary().state, server.harmed), (PlanState::Regressed, 1));
    let account = server.summary().explain();
    for fact in ["100 ms", "100 us", &text_of(USUAL), &text_of(BAD)] {
        assert!(account.summary.contains(fact), "{account:?}");
    }
}

#[test]
fn an_outline_is_dropped_if_it_keeps_failing_to_fit_but_a_pin_only_with_its_index() {
    for (is_pinned, fit, is_dropped) in [
        (false, Misfit::ThisTime, true),
        (true, Misfit::ThisTime, false),
        (true, Misfit::ForGood, true),
    ] {
        let mut server = restored();
        server.table.set_pinned(QUERY_ID, is_pinned, server.now);
        server.misfit = Some(fit);
        server.serve(SECOND, |_| flipped());
        assert_eq!(server.changes().contains(&PlanChange::Dropped), is_dropped);
    }
}

#[test]
fn a_pinned_plan_replaces_even_a_better_one() {
    let mut server = learned();
    server.enforces = false;
    server.table.set_pinned(QUERY_ID, true, server.now);
    let served =
        server.serve(MINUTE, |_| Call { plan: OTHER, cost: QUICK, by_usual: 5 * MILLISECOND });
    assert_eq!((served.replaced, server.summary().state), (served.calls, PlanState::Pinned));
}

#[test]
fn a_flood_of_other_queries_evicts_none_that_is_in_use() {
    let mut server = learned();
    let run =
        PlanRun { plan: 1, is_sampled: true, cpu: QUICK, wall: Some(QUICK), ..PlanRun::default() };
    for query_id in 100..20 * MOST_QUERIES as i64 {
        server.table.observe(&key_of(query_id), &run, true, server.now, String::new);
    }
    assert_eq!(server.serve(SECOND, |_| flipped()).slow, 1);
}

#[test]
fn the_file_keeps_the_outline_and_the_verdict() {
    let server = restored();
    let date = 1_800_000_000_000_000;
    let file = server.table.to_file(true, BothClocks { now: server.now, date }).unwrap();
    let mut restarted = Server::new();
    restarted.table.load_file(&file, BothClocks { now: restarted.now, date }).unwrap();
    let (before, after) = (server.summary(), restarted.summary());
    assert_eq!(after.since - restarted.now, before.since - server.now);
    assert_eq!(
        (after.state, after.usual_cost, after.regressed_plan),
        (before.state, QUICK, before.regressed_plan)
    );
    assert_eq!(restarted.serve(SECOND, |_| flipped()).slow, 0);
}

#[test]
fn no_part_of_a_damaged_file_is_loaded() {
    let at = BothClocks { now: 0, date: 0 };
    let (file, empty) = (restored().table.to_file(true, at).unwrap(), Server::new().table);
    for position in 0..file.len() {
        let mut damaged = file.clone();
        damaged[position] ^= 1;
        assert!(empty.load_file(&damaged, at).is_err());
        assert!(empty.load_file(&file[..position], at).is_err());
    }
    assert!(empty.list(0).is_empty());
}
