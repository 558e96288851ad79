//! The life of a statement, from `begin` to `finish`.

mod server;

use server::client::{Client, JOB_B, Machine, TAGGED, told};
use server::{MS, budget};
use traffic_control_core::base::time::{MICROSECOND, SECOND};
use traffic_control_core::decisions::Outcome;
use traffic_control_core::policy::config::Measure;
use traffic_control_core::statement::{End, Next, Phase, Start};

const STILL: &str = r#""server_share": 0.0001, "burst_limit": "10s""#;
const ONE_AT_A_TIME: &str = r#""max_concurrency": 1, "max_wait": "1s""#;

fn running(machine: &'static Machine) -> Client {
    let mut client = machine.connect();
    assert_eq!(client.begin(TAGGED), Next::Run);
    client
}

fn refused_by(limit: &str) -> (Outcome, String) {
    (Outcome::Refused, limit.to_owned())
}

#[test]
fn the_estimate_is_held_while_it_runs_and_then_replaced_by_the_use() {
    let machine = Machine::with_budget(STILL);
    machine.connect().run(TAGGED, 100 * MS);
    let mut client = running(machine);
    assert_eq!((client.0.phase(), machine.bucket("b")), (&Phase::Running, (1, 0, 200)));
    client.compute(30 * MS);
    client.finish();
    assert_eq!((client.0.phase(), machine.bucket("b")), (&Phase::Idle, (0, 0, 130)));
    assert_eq!(machine.counters("b"), (2, 130));
}

#[test]
fn a_queued_statement_runs_when_a_slot_is_free_or_is_refused_in_time() {
    let machine = Machine::with_budget(ONE_AT_A_TIME);
    let (mut holder, mut waiter) = (running(machine), machine.connect());
    let (began, next) = (machine.now.get(), waiter.begin(TAGGED));
    assert_eq!((waiter.0.phase(), machine.bucket("b")), (&Phase::Queued, (1, 1, 0)));
    assert_eq!(told(waiter.sleep_through(next)), refused_by("max_concurrency"));
    assert_eq!(machine.now.get() - began, SECOND);

    assert!(matches!(waiter.begin(TAGGED), Next::Sleep { .. }));
    holder.finish();
    assert_eq!(waiter.0.wake(), Next::Run);
    assert_eq!(machine.bucket("b"), (1, 0, 0));
}

#[test]
fn a_reload_frees_a_waiter_and_a_repeated_refusal_is_delayed() {
    let machine = Machine::with_budget(ONE_AT_A_TIME);
    let (_holder, mut client) = (running(machine), machine.connect());
    assert!(matches!(client.begin(TAGGED), Next::Sleep { .. }));
    machine.reload(&budget(r#""max_concurrency": 2"#), JOB_B);
    assert_eq!(client.0.wake(), Next::Run);

    let mut third = machine.connect();
    let delays = [(); 6].map(|()| {
        let (began, next) = (machine.now.get(), third.begin(TAGGED));
        assert_eq!(told(third.sleep_through(next)), refused_by("max_concurrency"));
        (machine.now.get() - began) / MS
    });
    assert_eq!((delays, machine.events().len()), ([0, 0, 0, 1, 2, 4], 6));
}

#[test]
fn each_warning_is_told_once_before_the_statement_runs() {
    let budgets = r#"[{"name": "a", "max_concurrency": 0}, {"name": "b", "server_share": 0}]"#;
    let mut client = Machine::new(budgets, r#"[{"budget": "a"}, {"budget": "b"}]"#).connect();
    assert_eq!(told(client.begin(TAGGED)), (Outcome::Warned, "max_concurrency".to_owned()));
    assert_eq!(told(client.0.wake()), (Outcome::Warned, "server_share".to_owned()));
    assert_eq!(client.0.wake(), Next::Run);
}

#[test]
fn cancel_after_counts_all_the_pieces_of_a_cursor_and_not_the_time_between() {
    let machine = Machine::with_budget(r#""cancel_after": "1s""#);
    let mut client = machine.connect();
    assert_eq!(client.start(TAGGED, Start::Declare(2)), Next::Run);
    client.compute(400 * MS);
    client.finish();
    assert_eq!(client.fake().deadline.get(), None);
    machine.pass(60 * SECOND);
    let piece = Start::Piece { cursor: Some(2), may_stop: true };
    assert_eq!(client.start("FETCH c", piece), Next::Run);
    assert_eq!(client.fake().deadline.get(), Some(machine.now.get() + 600 * MS));
    assert_eq!(
        told(client.0.cut_off(Measure::Wall)),
        (Outcome::Cancelled, "cancel_after".to_owned())
    );
}

#[test]
fn a_cursor_keeps_the_rest_of_its_estimate_until_it_closes_and_is_never_refused() {
    let machine = Machine::with_budget(&format!(r#"{STILL}, "max_concurrency": 1"#));
    let mut client = machine.connect();
    client.run(TAGGED, 1000 * MS);
    assert_eq!(client.start(TAGGED, Start::Declare(2)), Next::Run);
    client.compute(100 * MS);
    client.finish();
    assert_eq!(machine.bucket("b"), (0, 0, 2000));

    let mut holder = running(machine);
    assert_eq!(
        client.start("FETCH c", Start::Piece { cursor: Some(2), may_stop: true }),
        Next::Run
    );
    assert_eq!(machine.bucket("b").0, 2);
    client.compute(200 * MS);
    client.finish();
    holder.finish();
    client.0.cursor_closed(2, true, 100);
    assert_eq!((machine.bucket("b"), machine.counters("b").0), ((0, 0, 1300), 3));
}

#[test]
fn a_commit_is_charged_to_the_last_statement_that_wrote() {
    let machine = Machine::with_budget(STILL);
    let mut client = machine.connect();
    client.fake().has_written.set(true);
    client.run(TAGGED, 10 * MS);
    client.run("SELECT 2", 10 * MS);
    client.compute(500 * MS);
    assert!(client.0.transaction_ended(false));
    client.0.charge_commit(true);
    assert_eq!(machine.counters("b"), (1, 510));
}

#[test]
fn short_statements_seldom_allocate_or_read_the_cpu_clock_even_when_quiet() {
    for (gap, most_readings) in [(0, 30), (200 * MS, 120)] {
        let machine = Machine::with_budget(STILL);
        let mut client = machine.connect();
        let mut run = |times| {
            for _ in 0..times {
                machine.pass(gap);
                client.run(TAGGED, 20 * MICROSECOND);
            }
            client.fake().readings.take()
        };
        run(1000);
        let mut readings = 0;
        let allocations = allocation_counter::measure(|| readings = run(1000)).count_total;
        assert!(allocations <= readings.into(), "{allocations}");
        assert!(readings < most_readings, "{readings}");
        client.0.exit();
        assert_eq!(machine.counters("b"), (2000, 40));
    }
}

#[test]
fn no_order_of_events_leaks_a_slot_or_a_place_or_charges_what_was_not_used() {
    let keys = [
        ONE_AT_A_TIME,
        r#""max_concurrency": 2, "server_share": 10, "burst_limit": "20ms", "max_wait": "9ms""#,
        r#""session_throttle": {"max_qps": 50}, "warning_threshold": 10, "max_concurrency": 3"#,
        r#""per_query_limit": "1ms", "cancel_after": "5ms""#,
    ];
    let mut phases_seen = std::collections::HashSet::new();
    for seed in 0..100 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut policy, mut computed) = (random.usize(..keys.len()), 0);
        let machine = Machine::with_budget(keys[policy]);
        let mut clients = [(); 4].map(|()| machine.connect());
        for _ in 0..400 {
            let client = &mut clients[random.usize(..4)];
            phases_seen.insert(std::mem::discriminant(client.0.phase()));
            let piece = Start::Piece { cursor: Some(2), may_stop: true };
            match (*client.0.phase(), random.u8(..20)) {
                (_, 0) => client.0.abandon(),
                (_, 1) => {
                    policy = (policy + 1) % keys.len();
                    machine.reload(&budget(keys[policy]), JOB_B);
                }
                (Phase::Idle, 2) => _ = client.plan(TAGGED),
                (Phase::Idle, 3) => client.0.cursor_closed(2, false, 0),
                (Phase::Idle, 4) => drop(client.start(TAGGED, Start::Declare(2))),
                (Phase::Idle, 5) => drop(client.start(TAGGED, piece)),
                (Phase::Idle, _) => drop(client.begin(TAGGED)),
                (Phase::Planning, _) => client.0.end_planning(),
                (Phase::Running, _) => {
                    let cpu = random.i64(0..3 * MS);
                    client.compute(cpu);
                    computed += cpu;
                    drop(client.0.finish([End::Finished, End::Suspended][random.usize(..2)]));
                }
                _ => drop(client.0.wake()),
            };
        }
        clients.iter_mut().for_each(|client| client.0.exit());
        let (running, waiting, _) = machine.bucket("b");
        assert_eq!((running, waiting), (0, 0), "seed {seed}");
        assert!(machine.counters("b").1 <= computed / MS + 1, "seed {seed}");
    }
    assert_eq!(phases_seen.len(), 6);
}

#[test]
fn the_cpu_that_queueing_takes_is_charged_within_a_few_statements() {
    let machine = Machine::with_budget(ONE_AT_A_TIME);
    let (mut holder, mut waiter) = (machine.connect(), machine.connect());
    for _ in 0..1000 {
        assert_eq!(holder.begin(TAGGED), Next::Run);
        assert!(matches!(waiter.begin(TAGGED), Next::Sleep { .. }));
        holder.finish();
        assert_eq!(waiter.0.wake(), Next::Run);
        waiter.compute(50 * MICROSECOND);
        waiter.finish();
    }
    assert!(waiter.fake().readings.get() >= 1000 / 16, "{}", waiter.fake().readings.get());
    assert!(holder.fake().readings.get() < 1000 / 16, "{}", holder.fake().readings.get());
}
