//! The scheduler of turns, on simulated machines whose kernel shares the CPUs equally.

use bytemuck::{zeroed_box, zeroed_vec};
use fastrand::Rng;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::time::{MILLISECOND as MS, Nanos, SECOND};
use traffic_control_core::guards::cpu::constants::{SLICE, YOUNG};
use traffic_control_core::guards::cpu::turns::{
    Ask, Class, Conditions, Ran, Scheduler, Seat, Ticket, Turns, WHOLE_CPU,
};

const TICK: Nanos = 4 * MS;

/// A connection that sends one statement after another.
#[derive(Clone, Copy)]
struct Client {
    class: Class,
    workload: u64,
    length: Nanos,
    weight: u32,
    runs: bool,
    /// Of its present statement.
    used: Nanos,
    total: Nanos,
    waiting_since: Nanos,
    longest_wait: Nanos,
}

fn clients(count: usize, class: Class, workload: u64, length: Nanos) -> Vec<Client> {
    let (weight, runs) = (WHOLE_CPU, false);
    let (used, total, waiting_since, longest_wait) = Default::default();
    vec![
        Client { class, workload, length, weight, runs, used, total, waiting_since, longest_wait };
        count
    ]
}

struct Simulation {
    cpus: usize,
    /// Work outside the scheduler, in processes that are always ready to run.
    other_work: usize,
    clients: Vec<Client>,
    scheduler: Box<Scheduler>,
    seats: Vec<Seat>,
    now: Nanos,
    idle_while_waiting: Nanos,
    most_running: usize,
    most_woken_at_once: usize,
}

impl Simulation {
    fn new(cpus: usize, clients: Vec<Client>) -> Self {
        let (scheduler, seats) = (zeroed_box(), zeroed_vec(clients.len()));
        let (other_work, idle_while_waiting, most_running, most_woken_at_once) = Default::default();
        let mut simulation = Self {
            cpus,
            other_work,
            clients,
            scheduler,
            seats,
            now: SECOND,
            idle_while_waiting,
            most_running,
            most_woken_at_once,
        };
        (0..simulation.clients.len()).for_each(|at| simulation.ask(at, Ran::default()));
        simulation
    }

    fn call<R>(&mut self, call: impl FnOnce(&mut Turns) -> R) -> R {
        let conditions = Conditions {
            cpus: self.cpus as f64,
            guards_turns: None,
            has_short_statements: true,
            now: self.now,
        };
        let (scheduler, seats, granted) = (&mut *self.scheduler, &mut self.seats, &mut Vec::new());
        let answer = call(&mut Turns { scheduler, seats, conditions, granted });
        self.most_woken_at_once = self.most_woken_at_once.max(granted.len());
        for &woken in &*granted {
            let client = &mut self.clients[woken as usize];
            client.longest_wait = client.longest_wait.max(self.now - client.waiting_since);
            client.runs = true;
        }
        answer
    }

    fn ask(&mut self, at: usize, ran: Ran) {
        let Client { class, workload, used, weight, .. } = self.clients[at];
        let ask = Ask { ticket: Ticket { class, workload, is_young: used < YOUNG }, weight };
        self.clients[at].runs = self.call(|turns| turns.ask(at as ProcessId, ask, ran));
        self.clients[at].waiting_since = self.now;
    }

    fn run(&mut self, time: Nanos) -> &mut Self {
        self.clients.iter_mut().for_each(|client| client.total = 0);
        for _ in 0..time / TICK {
            let running: Vec<_> =
                (0..self.clients.len()).filter(|&at| self.clients[at].runs).collect();
            let demand = |at: usize| f64::from(self.clients[at].weight) / f64::from(WHOLE_CPU);
            let load = running.iter().map(|&at| demand(at)).sum::<f64>() + self.other_work as f64;
            if running.len() < self.clients.len() {
                self.idle_while_waiting +=
                    ((self.cpus as f64 - load).max(0.0) * TICK as f64) as Nanos;
            }
            self.most_running = self.most_running.max(running.len());
            self.now += TICK;
            let served = (self.cpus as f64 / load).min(1.0);
            for at in running {
                let client = &mut self.clients[at];
                let ready = TICK * i64::from(client.weight) / i64::from(WHOLE_CPU);
                let cpu = (ready as f64 * served) as Nanos;
                let mut ran = Ran { cpu, waited: ready - cpu };
                (client.used, client.total) = (client.used + cpu, client.total + cpu);
                if client.used >= client.length {
                    client.used = 0;
                    self.call(|turns| turns.leave(at as ProcessId, std::mem::take(&mut ran)));
                }
                self.ask(at, ran);
            }
            self.call(|turns| turns.grant());
        }
        self
    }

    /// The CPUs that some clients got on average in the last run, which lasted `time`.
    fn cpus_of(&self, time: Nanos, is_meant: impl Fn(&Client) -> bool) -> f64 {
        self.clients.iter().filter(|it| is_meant(it)).map(|it| it.total).sum::<Nanos>() as f64
            / time as f64
    }
}

/// What each workload gets if all are given the same, but none more than its connections can use.
fn fair_shares(cpus: usize, connections: &[usize]) -> Vec<f64> {
    let (mut low, mut high) = (0.0, cpus as f64);
    for _ in 0..50 {
        let level = (low + high) / 2.0;
        let used: f64 = connections.iter().map(|&count| (count as f64).min(level)).sum();
        *(if used > cpus as f64 { &mut high } else { &mut low }) = level;
    }
    connections.iter().map(|&count| (count as f64).min(low)).collect()
}

#[test]
fn workloads_share_equally_nobody_starves_and_no_cpu_idles() {
    for (seed, (cpus, most)) in [(2, 20), (2, 200), (16, 300), (128, 2000)].into_iter().enumerate()
    {
        let mut random = Rng::with_seed(seed as u64);
        let mut connections = vec![1, most / 2];
        connections.extend((0..6).map(|_| random.usize(1..=most / 12)));
        let all = connections.iter().flat_map(|&count| {
            clients(count, Class::Normal, random.u64(..), random.i64(5..2000) * MS)
        });
        let (all, time) =
            (all.collect::<Vec<_>>(), if cpus == 2 { 60 * SECOND } else { 8 * SECOND });
        let mut simulation = Simulation::new(cpus, all.clone());
        simulation.run(SECOND).run(time);

        assert_eq!((simulation.idle_while_waiting, simulation.most_running), (0, cpus));
        assert!(
            simulation.most_woken_at_once <= 1,
            "each turn wakes one waiter, however many there are"
        );
        let mut first = 0;
        for (&count, fair) in connections.iter().zip(fair_shares(cpus, &connections)) {
            let workload = all[first].workload;
            let got = simulation.cpus_of(time, |it| it.workload == workload);
            assert!(
                (0.85..1.15).contains(&(got / fair)),
                "{cpus} CPUs: {count} got {got}, not {fair}"
            );
            // Each of its statements goes in order, and an old one at least every fourth time.
            let bound = (4.0 * (count as f64 / fair + 2.0) * SLICE as f64) as Nanos;
            for client in &simulation.clients[first..first + count] {
                assert!(client.total > 0 && client.longest_wait <= bound, "{cpus} CPUs, {count}");
            }
            first += count;
        }
    }
}

#[test]
fn two_thousand_workloads_of_one_statement_all_get_their_part() {
    let mut random = Rng::with_seed(1);
    let all =
        (0..2000).flat_map(|_| clients(1, Class::Normal, random.u64(..), 60 * SECOND)).collect();
    let mut simulation = Simulation::new(128, all);
    simulation.run(4 * SECOND);
    let fair = 4 * SECOND * 128 / 2000;
    let within = |it: &&Client| (fair * 8 / 10..fair * 12 / 10).contains(&it.total);
    assert!(simulation.clients.iter().filter(within).count() >= 1900);
    assert!(simulation.clients.iter().all(|it| it.total >= fair / 5));
}

#[test]
fn a_short_statement_does_not_wait_behind_the_old_ones_of_its_workload() {
    let all = [clients(1, Class::Normal, 1, 10 * MS), clients(50, Class::Normal, 1, 600 * SECOND)];
    let mut simulation = Simulation::new(2, all.concat());
    simulation.run(5 * SECOND).clients[0].longest_wait = 0;
    assert!(simulation.run(5 * SECOND).clients[0].longest_wait <= SLICE);
}

#[test]
fn statements_that_mostly_sleep_fill_the_cpus_together() {
    let mut all = clients(100, Class::Normal, 1, SECOND);
    all.iter_mut().for_each(|client| client.weight = WHOLE_CPU / 32);
    let mut simulation = Simulation::new(2, all);
    assert!(simulation.run(4 * SECOND).cpus_of(4 * SECOND, |_| true) > 1.95);
    assert_eq!(simulation.most_running, 64);
}

#[test]
fn low_priority_gets_what_is_left_but_never_less_than_a_twentieth() {
    for cpus in [2, 16, 128] {
        let low = clients(2 * cpus, Class::Low, 1, SECOND);
        let part_of_low = |simulation: &mut Simulation| {
            simulation.run(2 * SECOND).run(8 * SECOND);
            simulation.cpus_of(8 * SECOND, |it| it.class == Class::Low) / cpus as f64
        };
        let is_the_least = |part: f64| (0.045..0.08).contains(&part);

        let mut simulation = Simulation::new(cpus, low.clone());
        assert!(part_of_low(&mut simulation) > 0.99);
        simulation.other_work = 4 * cpus;
        let part = part_of_low(&mut simulation);
        assert!(is_the_least(part), "{cpus} CPUs, beside short statements: {part}");
        simulation.other_work = 0;
        assert!(part_of_low(&mut simulation) > 0.99, "it recovers");

        for class in [Class::Normal, Class::Unqueued] {
            let beside = |count| [low.clone(), clients(count, class, 2, SECOND)].concat();
            let part = part_of_low(&mut Simulation::new(cpus, beside(2 * cpus)));
            assert!(is_the_least(part), "{cpus} CPUs, all wanted by {class:?}: {part}");
            let part = part_of_low(&mut Simulation::new(cpus, beside(cpus / 2)));
            assert!((0.48..0.55).contains(&part), "{cpus} CPUs, half wanted by {class:?}: {part}");
        }
    }
}

#[test]
fn no_order_of_calls_leaks_a_turn() {
    for seed in 0..30 {
        let mut random = Rng::with_seed(seed);
        let mut simulation = Simulation::new(3, clients(40, Class::Normal, 0, SECOND));
        for _ in 0..3000 {
            let (at, ran) = (random.usize(..40), Ran { cpu: random.i64(0..9 * MS), waited: 0 });
            simulation.now += random.i64(0..MS);
            let client = &mut simulation.clients[at];
            client.class = [Class::Low, Class::Normal, Class::Unqueued][random.usize(..3)];
            // These all want the same entry of the table.
            (client.workload, client.used) = (random.u64(..30) << 20, random.i64(0..2 * YOUNG));
            client.weight = random.u32(1..=WHOLE_CPU);
            match random.u8(..4) {
                0 => simulation.call(|turns| turns.leave(at as ProcessId, ran)),
                1 => simulation.call(|turns| turns.take_back(|it| it == at as ProcessId)),
                _ => simulation.ask(at, ran),
            }
        }
        (0..40).for_each(|at| simulation.call(|turns| turns.leave(at, Ran::default())));
        assert!(simulation.call(|turns| turns.holders() + turns.waiters() == 0));
        simulation.clients = clients(40, Class::Normal, 0, SECOND);
        (0..40).for_each(|at| simulation.ask(at, Ran::default()));
        assert_eq!(simulation.clients.iter().filter(|it| it.runs).count(), 3, "seed {seed}");
    }
}
