//! One connection over time: its meter and its throttle.

mod server;

use server::{MS, START, Server, Statement};
use traffic_control_core::base::time::{MICROSECOND, Nanos, SECOND};
use traffic_control_core::budgets::limits::session_throttle::{SessionPace, Window};
use traffic_control_core::measure::model::Subject;
use traffic_control_core::policy::config::SessionThrottle;
use traffic_control_core::statement::meter::{Elapsed, Meter};

const US: Nanos = MICROSECOND;

/// Runs statements of (tags, wall time, CPU including the overhead), and returns the milliseconds
/// charged to budgets `a` and `b` and the number of times that the CPU clock was read.
fn meter(statements: impl Iterator<Item = (&'static str, Nanos, Nanos)>) -> (f64, f64, usize) {
    meter_elapsed(statements.map(|(tags, wall, cpu)| (tags, Elapsed { wall, intake: 0 }, cpu)))
}

fn meter_elapsed(
    statements: impl Iterator<Item = (&'static str, Elapsed, Nanos)>,
) -> (f64, f64, usize) {
    let rules = r#"[{"budget": "a", "tags": {"to": "a"}}, {"budget": "b", "tags": {"to": "b"}}]"#;
    let server = Server::new(64, r#"[{"name": "a"}, {"name": "b"}]"#, rules);
    let (gate, mut meter) = (server.gate(1), Meter::new(7));
    let (mut now, mut cpu_clock, mut readings) = (START, 0, 0);
    for (tags, elapsed @ Elapsed { wall, .. }, cpu) in statements {
        let mut statement = Statement::new(1, tags, 0, now).admitted(&server);
        (now, cpu_clock) = (now + wall.max(cpu), cpu_clock + cpu);
        if meter.can_defer(elapsed, now - wall.max(cpu), now) {
            meter.defer(&statement.grant.holds, &Subject::default(), wall);
            gate.release(&mut statement.grant);
        } else {
            readings += 1;
            statement.finish(&server, meter.measure(elapsed, cpu_clock, now, &gate).cpu);
        }
    }
    meter.flush(cpu_clock, now, &gate);
    let used = |name| server.shared.budgets.counters.used_millis(server.budget(name).id);
    (used("a"), used("b"), readings)
}

fn assert_near(value: f64, expected: f64, percent: f64) {
    assert!((value - expected).abs() <= expected * percent / 100.0, "{value} is not {expected}");
}

#[test]
fn a_flood_is_charged_its_overhead_with_few_readings() {
    let (a, _, readings) = meter(std::iter::repeat_n(("to=a", 5 * US, 60 * US), 20_000));
    assert_near(a, 1200.0, 0.5);
    assert!(readings < 20_000 / 50, "{readings}");
}

#[test]
fn a_lock_wait_is_not_cpu() {
    let wall = |run| if run % 100 == 0 { 50 * MS } else { 5 * US };
    let (a, ..) = meter((0..20_000).map(|run| ("to=a", wall(run), 40 * US)));
    assert_near(a, 800.0, 0.5);
}

#[test]
fn cpu_that_no_statement_explains_is_charged_to_none() {
    let cpu = |run| if run % 1000 == 999 { 500 * MS } else { 40 * US };
    let (a, ..) = meter((0..20_000).map(|run| ("to=a", 5 * US, cpu(run))));
    assert_near(a, 800.0, 5.0);
}

#[test]
fn a_short_statement_pays_for_its_long_parse() {
    let (quick, slow) =
        (Elapsed { wall: 5 * US, intake: 0 }, Elapsed { wall: 5 * US, intake: 4 * MS });
    let mix = [("to=a", quick, 40 * US)].repeat(19).into_iter().chain([("to=b", slow, 5 * MS)]);
    let (a, b, _) = meter_elapsed(mix.cycle().take(20 * 1000));
    assert_near(a, 760.0, 5.0);
    assert_near(b, 5000.0, 1.0);
}

#[test]
fn neighbours_on_one_connection_pay_for_themselves() {
    let mix = [("to=a", 5 * US, 70 * US), ("", 5 * US, 70 * US)].repeat(10);
    let mix = mix.into_iter().chain([("to=b", 2 * MS, 2 * MS + 65 * US)]);
    let (a, b, _) = meter(mix.cycle().take(21 * 1000));
    assert_near(a, 700.0, 5.0);
    assert_near(b, 2065.0, 5.0);
}

/// The times at which a client that sends a statement every `gap` gets them run, until `end` or
/// until it is disconnected.
fn throttled(limit: SessionThrottle, gap: Nanos, end: Nanos) -> (Vec<Nanos>, Option<Nanos>) {
    let (mut window, mut now, mut ran) = (Window::default(), START, Vec::new());
    while now < START + end {
        match window.pace(&limit, true, now) {
            SessionPace::Free => {}
            // A sleep lasts whole milliseconds.
            SessionPace::Delay { until, .. } => now += (until - now + MS - 1) / MS * MS,
            SessionPace::Disconnect { .. } => return (ran, Some(now - START)),
        }
        ran.push(now - START);
        now += gap;
    }
    (ran, None)
}

fn limit(max_qps: f64) -> SessionThrottle {
    SessionThrottle {
        max_qps,
        throttling_duration: None,
        sampling_duration: 250 * MS,
        continuous_duration: 2 * SECOND,
    }
}

#[test]
fn max_qps_is_held_at_any_rate() {
    for max_qps in [0.5, 2.0, 4.0, 10.0, 20.0, 33.0, 400.0, 3000.0] {
        let (ran, closed) = throttled(limit(max_qps), 50 * US, 100 * SECOND);
        assert_near(ran.len() as f64 / 100.0, max_qps, 3.0);
        assert_eq!(closed, None);
    }
}

#[test]
fn a_fast_client_runs_free_for_two_seconds_and_is_closed_at_twelve() {
    let (throttling_duration, sampling_duration) = (Some(10 * SECOND), 10 * SECOND);
    let limit = SessionThrottle { throttling_duration, sampling_duration, ..limit(400.0) };
    let (ran, closed) = throttled(limit, 500 * US, 60 * SECOND);
    assert_eq!(ran.iter().filter(|&&at| at < 2 * SECOND).count(), 4000);
    assert_near(closed.unwrap() as f64, 12e9, 0.1);
    assert_eq!(throttled(limit, 2600 * US, 60 * SECOND).1, None);
}

#[test]
fn a_statement_that_gives_up_leaves_its_turn_to_the_next() {
    let (mut window, mut now, mut ran) = (Window::default(), START, 0);
    while now < START + 100 * SECOND {
        match window.pace(&limit(1.0), true, now) {
            SessionPace::Delay { until, .. } if until > now + 300 * MS => {
                now += 300 * MS;
                window.withdraw();
            }
            SessionPace::Delay { until, .. } => (now, ran) = (until, ran + 1),
            _ => ran += 1,
        }
    }
    assert_near(f64::from(ran), 100.0, 2.0);
}

#[test]
fn a_quiet_spell_ends_continuous_throttling() {
    let throttling_duration = Some(3 * SECOND);
    let limit = SessionThrottle { throttling_duration, ..limit(10.0) };
    for (quiet, survives) in [(2500 * MS, true), (1500 * MS, false)] {
        let (mut window, mut now, mut closed) = (Window::default(), START, false);
        for statement in 0..100 {
            now += if statement % 10 == 0 { quiet } else { MS };
            match window.pace(&limit, true, now) {
                SessionPace::Delay { until, .. } => now = until,
                pace => closed |= pace != SessionPace::Free,
            }
        }
        assert_eq!(!closed, survives);
    }
}

#[test]
fn only_a_cold_statement_is_batched_though_it_is_not_short() {
    let server = Server::with_budget(r#""max_concurrency": 1"#);
    let mut meter = Meter::new(7);
    let took = |wall| Elapsed { wall, intake: 0 };
    while !meter.can_defer(took(US), START, START) {
        meter.flush(0, START, &server.gate(1));
    }
    assert!(!meter.can_defer(took(600 * US), START, START + MS));
    assert!(meter.can_defer(took(600 * US), START, START + 200 * MS));
    assert!(!meter.can_defer(took(2 * MS), START, START + 200 * MS));
}
