//! A statement at its checkpoints.

mod server;

use server::client::{Client, JOB_B, Machine, TAGGED, told};
use server::{MS, budget};
use traffic_control_core::base::time::{Nanos, SECOND};
use traffic_control_core::budgets::gate::Blocking;
use traffic_control_core::decisions::Outcome;
use traffic_control_core::policy::Metric;
use traffic_control_core::policy::config::BuiltinMetric;
use traffic_control_core::statement::{Backend, End, Next, ParallelWorker};

const TICK: Nanos = 4 * MS;
const LAG: Metric = Metric::Builtin(BuiltinMetric::ReplicationLag);

fn running(keys: &str) -> (&'static Machine, Client) {
    let machine = Machine::with_budget(keys);
    machine.watch();
    let mut client = machine.connect();
    assert_eq!(client.begin(TAGGED), Next::Run);
    (machine, client)
}

/// Works for this long on the clock, pausing when told to. Returns the milliseconds of CPU that it got.
fn work(
    machine: &Machine,
    client: &mut Client,
    time: Nanos,
    mut each_tick: impl FnMut(&Client),
) -> Nanos {
    let (end, before) = (machine.now.get() + time, client.fake().cpu.get());
    while machine.now.get() < end {
        machine.watch();
        match client.0.checkpoint(true) {
            Next::Sleep { until } => machine.now.update(|_| until.min(end)),
            _ => {
                client.compute(TICK);
                each_tick(client);
            }
        }
    }
    (client.fake().cpu.get() - before) / MS
}

fn spin(machine: &Machine, client: &mut Client, time: Nanos) -> Nanos {
    work(machine, client, time, |_| {})
}

#[track_caller]
fn assert_about(value: i64, expected: i64) {
    assert!((value - expected).abs() <= 2 * TICK / MS, "{value} is not {expected}");
}

#[test]
fn a_share_holds_and_leaves_room_for_cheap_statements() {
    let (machine, mut client) = running(r#""server_share": 10"#);
    spin(machine, &mut client, SECOND);
    assert_about(spin(machine, &mut client, 10 * SECOND), 1000);
    assert_about(machine.bucket("b").2, 500 / 4);
    assert_eq!(machine.connect().begin(TAGGED), Next::Run);
    client.finish();
    assert_about(machine.counters("b").1, client.fake().cpu.get() / MS);
}

#[test]
fn nothing_pauses_within_its_estimate_or_where_pauses_are_off() {
    let (machine, mut client) = running(r#""server_share": 1"#);
    client.compute(2 * SECOND);
    client.finish();
    machine.pass(1000 * SECOND);
    assert_eq!(client.begin(TAGGED), Next::Run);
    assert_about(spin(machine, &mut client, 3 * SECOND), 2000 + 10);

    for keys in [r#""overrun": "allow""#, r#""measure": "wall""#] {
        let (machine, mut client) = running(&format!(r#""server_share": 1, {keys}"#));
        assert_about(spin(machine, &mut client, SECOND), 1000);
        assert_about(machine.counters("b").1, 1000);
    }
}

#[test]
fn nothing_pauses_at_a_bad_moment_while_needed_or_without_the_watch() {
    let (machine, mut client) = running(r#""server_share": 0.01"#);
    assert_about(spin(machine, &mut client, SECOND), 4);
    assert_eq!(client.0.checkpoint(false), Next::Run);
    client.fake().blocking.set(Blocking::Others);
    assert_about(spin(machine, &mut client, SECOND), 1000);
    client.fake().blocking.set(Blocking::Nobody);
    assert_about(spin(machine, &mut client, SECOND), 0);
    machine.pass(3 * SECOND);
    assert_eq!(client.0.checkpoint(true), Next::Run);
}

#[test]
fn a_new_policy_takes_hold_and_lets_go() {
    let machine = Machine::new("", "");
    let mut client = machine.connect();
    assert_eq!(client.begin(TAGGED), Next::Run);
    assert_about(spin(machine, &mut client, SECOND), 1000);
    machine.reload(&budget(r#""server_share": 0.01, "max_concurrency": 0"#), JOB_B);
    assert_about(spin(machine, &mut client, SECOND), 4);
    assert_eq!(machine.bucket("b").0, 1);
    assert_about(machine.counters("b").1, 4);
    machine.reload(&budget(r#""server_share": 100"#), JOB_B);
    assert_about(spin(machine, &mut client, SECOND), 1000);
    client.finish();
    assert_eq!(machine.bucket("b").0, 0);
}

#[test]
fn a_lower_share_brings_no_debt_for_what_the_old_one_would_have_drained() {
    let (machine, mut client) = running(r#""server_share": 100"#);
    spin(machine, &mut client, SECOND);
    machine.reload(&budget(r#""server_share": 0.01"#), JOB_B);
    machine.pass(SECOND);
    client.compute(TICK);
    assert_eq!(client.0.checkpoint(false), Next::Run);
    assert_about(machine.bucket("b").2, TICK / MS);
}

#[test]
fn cancel_after_covers_planning_and_not_pauses() {
    let machine = Machine::with_budget(r#""cancel_after": "1s", "server_share": 10"#);
    let mut client = machine.connect();
    assert_eq!(client.plan(TAGGED), Next::Run);
    let planning = spin(machine, &mut client, 2 * SECOND);
    assert!(planning < 400, "{planning}");
    client.0.end_planning();
    assert_eq!((machine.bucket("b").0, machine.counters("b")), (0, (0, planning)));
    assert_eq!(client.begin(TAGGED), Next::Run);
    assert_eq!(client.fake().deadline.get(), Some(machine.now.get() + SECOND - planning * MS));
    let running = spin(machine, &mut client, 2 * SECOND);
    assert_eq!(client.0.checkpoint(false), Next::Run);
    let left = SECOND - (planning + running) * MS;
    assert_eq!(client.fake().deadline.get(), Some(machine.now.get() + left));
}

#[test]
fn a_threshold_pauses_for_max_wait_in_all() {
    let (machine, mut client) =
        running(r#""thresholds": {"replication_lag": "1s"}, "max_wait": "1s""#);
    let spin_at = |client: &mut Client, lag: f64| {
        machine.server.shared.budgets.health.post(LAG, Ok(lag.into()), machine.now.get());
        spin(machine, client, 600 * MS)
    };
    assert_about(spin_at(&mut client, 0.0), 600);
    assert_about(spin_at(&mut client, 5000.0), 0);
    assert_about(spin_at(&mut client, 0.0), 600);
    assert_about(spin_at(&mut client, 5000.0), 200);
}

#[test]
fn a_rate_holds_for_one_statement_and_for_many() {
    const MB: i64 = 1 << 20;
    let (machine, mut client) = running(r#""wal_rate": "10MB/s""#);
    work(machine, &mut client, 10 * SECOND, |it| it.fake().wal.update(|wal| wal + MB));
    client.finish();
    assert!((109..=112).contains(&(client.fake().wal.get() / MB)), "ten seconds and the burst");

    let (end, before) = (machine.now.get() + 10 * SECOND, client.fake().wal.get());
    while machine.now.get() < end {
        machine.watch();
        let next = client.begin(TAGGED);
        assert_eq!(client.sleep_through(next), Next::Run);
        client.compute(MS / 50);
        client.fake().wal.update(|wal| wal + 10_000);
        client.finish();
    }
    assert!((98..=101).contains(&((client.fake().wal.get() - before) / MB)));
}

#[test]
fn warn_mode_never_pauses_and_warns_once() {
    let machine = Machine::new(r#"{"name": "b", "server_share": 1, "priority": "low"}"#, JOB_B);
    let mut client = machine.connect();
    assert_eq!(client.begin(TAGGED), Next::Run);
    assert_about(spin(machine, &mut client, SECOND), 1000);
    assert_eq!(told(client.0.finish(End::Finished)), (Outcome::Warned, "server_share".to_owned()));
    assert_eq!((client.0.wake(), machine.events().len()), (Next::Run, 1));
}

#[test]
fn a_worker_pauses_with_its_leader_and_its_use_counts_once() {
    let (machine, mut leader) = running(r#""server_share": 0.01"#);
    let (process, backend) = machine.new_process();
    backend.cpu.set(50 * MS);
    backend.wal.set(1000);
    let counted = backend.counters();
    let mut worker =
        ParallelWorker::new(backend, machine.guards.clone(), machine.server.shared, process, 0);
    machine.pass(50 * MS);
    assert_eq!(worker.checkpoint(true), Next::Run);
    assert_eq!(*machine.server.host.prodded.lock().unwrap(), [0]);
    assert!(matches!(leader.0.checkpoint(true), Next::Sleep { .. }));
    assert!(matches!(worker.checkpoint(true), Next::Sleep { .. }));

    machine.reload(&budget(r#""server_share": 100"#), JOB_B);
    assert_eq!((leader.0.checkpoint(true), worker.checkpoint(true)), (Next::Run, Next::Run));
    worker.finish();
    leader.fake().wal.set(1000);
    assert_eq!(leader.0.checkpoint(true), Next::Run);
    let used = machine.server.shared.processes[0].activity.used.load();
    assert_eq!(
        (used.cost().cpu, used.load_of(0).wal_bytes),
        (50 * MS, counted.load_of(0).wal_bytes)
    );
}

#[test]
fn the_watch_prods_a_sleeping_statement_and_takes_back_its_turn() {
    let (machine, mut sleeper) = running(r#""priority": "low""#);
    let mut others = [(); 2].map(|()| machine.connect());
    let [second, third] = others.each_mut().map(|it| it.begin(TAGGED));
    assert_eq!(second, Next::Run, "there is a spare turn");
    assert!(matches!(third, Next::Sleep { .. }));
    machine.pass(600 * MS);
    machine.watch();
    assert!(machine.server.host.prodded.lock().unwrap().contains(&0));
    assert_eq!((machine.server.take_woken(), others[1].0.wake()), (vec![2], Next::Run));
    sleeper.finish();
}

#[test]
fn statements_that_have_mostly_slept_share_a_turn_from_the_first() {
    for (sleep, expected) in [(100 * MS, 8), (0, 2)] {
        let machine = Machine::with_budget(r#""priority": "normal""#);
        machine.watch();
        let mut clients = [(); 8].map(|()| machine.connect());
        clients.iter_mut().for_each(|client| assert_eq!(client.begin(TAGGED), Next::Run));
        machine.pass(sleep + 4 * MS);
        let runs_on = |client: &mut Client| {
            client.fake().cpu.update(|cpu| cpu + 4 * MS);
            client.0.checkpoint(true) == Next::Run
        };
        assert_eq!(clients.iter_mut().map(runs_on).filter(|&it| it).count(), expected);
    }
}

#[test]
fn a_new_connection_takes_its_patterns_word_for_how_much_it_sleeps() {
    for (sleep, expected) in [(100 * MS, 8), (0, 2)] {
        let (machine, mut first) = running(r#""priority": "normal""#);
        machine.pass(sleep);
        first.compute(4 * MS);
        first.finish();
        let run = (0..8).filter(|_| machine.connect().begin(TAGGED) == Next::Run);
        assert_eq!(run.count(), expected);
    }
}

#[test]
fn a_statement_is_not_refused_for_its_own_planning_but_the_next_is() {
    let machine = Machine::with_budget(r#""server_share": 0.001, "overrun": "allow""#);
    let mut client = machine.connect();
    let mut plan_and_begin = || {
        assert_eq!(client.plan(TAGGED), Next::Run);
        spin(machine, &mut client, 2 * TICK);
        client.0.end_planning();
        let next = client.begin(TAGGED);
        let next = client.sleep_through(next);
        client.finish();
        next
    };
    assert_eq!(plan_and_begin(), Next::Run);
    assert_about(machine.bucket("b").2, 2 * TICK / MS);
    assert_eq!(told(plan_and_begin()).0, Outcome::Refused);
}
