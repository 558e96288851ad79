//! An application with one pool, whose real connections and guard run on a made-up clock.

use crate::server::client::{Client, Machine, Sql, describe};
use crate::server::{Heap, MS};
use fastrand::Rng;
use std::collections::VecDeque;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::time::{Nanos, SECOND};
use traffic_control_core::guards::pool::{ConnectionState, PoolGuard, PoolHost};
use traffic_control_core::policy::config::Measure;
use traffic_control_core::statement::{Next, Start};

#[derive(Clone)]
pub struct NeverInTransaction;

impl PoolHost for NeverInTransaction {
    fn state_of(&self, _: ProcessId) -> ConnectionState {
        ConnectionState::Idle
    }

    fn must_finish(&self) -> bool {
        false
    }
}

pub type Guard = PoolGuard<NeverInTransaction>;

#[derive(Clone, Copy)]
pub struct Route {
    pub per_second: f64,
    /// Each request takes from half to one and a half times this.
    pub takes: Nanos,
    /// The first query id, and how many there are.
    pub queries: (i64, i64),
    pub uses_cpu: bool,
}

pub const HEALTHY: Route = Route { per_second: 300.0, takes: MS, queries: (1, 3), uses_cpu: true };

#[derive(Clone, Copy)]
struct Request {
    /// A position in `routes`.
    route: usize,
    due: Nanos,
}

/// What became of one route's requests. A request is served if it is answered within 100 ms.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fate {
    pub served: u32,
    pub late: u32,
    pub dropped: u32,
    pub shed: u32,
    pub shed_at_once: u32,
}

impl Fate {
    pub fn percent_served(self) -> u32 {
        100 * self.served / (self.served + self.late + self.dropped + self.shed).max(1)
    }
}

/// A request on a connection, and when its statement ends.
type InProgress = (Request, Nanos);

pub struct Application {
    pub machine: &'static Machine<Guard>,
    pub routes: Vec<Route>,
    /// Requests leave their line after this long.
    pub patience: Nanos,
    /// Until then, no statement ends.
    pub stalled_until: Nanos,
    connections: Vec<(Client<Guard>, Option<InProgress>)>,
    /// One for each process, which has an equal part of the connections.
    lines: Vec<VecDeque<Request>>,
    fates: Vec<Fate>,
    random: Rng,
    next_look: Nanos,
}

pub fn connect(machine: &Machine<Guard>, name: &str) -> Client<Guard> {
    let mut client = machine.connect();
    rename(&mut client, name);
    client
}

pub fn rename(client: &mut Client<Guard>, name: &str) {
    client.0.change_session(|session| name.clone_into(&mut session.facts.application_name));
}

impl Application {
    pub fn new(protect: &str, size: usize, processes: usize, seed: u64) -> Self {
        let machine =
            Machine::with_guards(protect, |_| PoolGuard::new(&mut Heap, NeverInTransaction));
        Self {
            machine,
            routes: vec![HEALTHY],
            patience: SECOND,
            stalled_until: 0,
            connections: (0..size).map(|_| (connect(machine, "shop"), None)).collect(),
            lines: vec![VecDeque::new(); processes],
            fates: vec![Fate::default(); 4],
            random: Rng::with_seed(seed),
            next_look: 0,
        }
    }

    pub fn open_connection(&mut self) {
        self.connections.push((connect(self.machine, "shop"), None));
    }

    /// This many requests of a route arrive at one moment.
    pub fn burst(&mut self, route: usize, count: usize) {
        for _ in 0..count {
            let line = self.random.usize(..self.lines.len());
            self.lines[line].push_back(Request { route, due: self.machine.now.get() });
        }
    }

    /// Returns the fates of the requests that ended meanwhile, by route.
    pub fn run(&mut self, time: Nanos) -> Vec<Fate> {
        for _ in 0..time / MS {
            self.machine.pass(MS);
            for route in 0..self.routes.len() {
                let arrives = self.random.f64() * 1000.0 < self.routes[route].per_second;
                self.burst(route, arrives.into());
            }
            (0..self.connections.len()).for_each(|at| self.serve(at));
            if self.machine.now.get() >= self.next_look {
                self.next_look = self.machine.watch();
                self.obey_prods();
            }
        }
        std::mem::replace(&mut self.fates, vec![Fate::default(); 4])
    }

    fn serve(&mut self, at: usize) {
        let (now, line) = (self.machine.now.get(), at % self.lines.len());
        let (client, work) = &mut self.connections[at];
        if let Some((request, _)) = work.take_if(|(_, ends)| now >= self.stalled_until.max(*ends)) {
            client.finish();
            client.0.transaction_ended(false);
            let fate = &mut self.fates[request.route];
            *(if now - request.due <= 100 * MS { &mut fate.served } else { &mut fate.late }) += 1;
        }
        if let Some((request, _)) = work.filter(|_| now >= self.stalled_until) {
            client.fake().use_cpu(if self.routes[request.route].uses_cpu { MS } else { 0 });
        }
        while work.is_none()
            && let Some(request) = self.lines[line].pop_front()
        {
            let (Route { takes, queries, uses_cpu, .. }, fate) =
                (self.routes[request.route], &mut self.fates[request.route]);
            if now - request.due > self.patience {
                fate.dropped += 1;
                continue;
            }
            let mut description = describe("SELECT 1");
            description.identity.query_id = queries.0 + self.random.i64(0..queries.1);
            client.0.follow_settings();
            if client.0.begin(&description, Start::New, now) != Next::Run {
                (fate.shed, fate.shed_at_once) = (fate.shed + 1, fate.shed_at_once + 1);
                continue;
            }
            *work = Some((request, now + takes / 2 + self.random.i64(0..takes)));
            let mut stuck = self.machine.server.host.stuck.lock().unwrap();
            stuck.retain(|&it| it != at as ProcessId);
            stuck.extend((!uses_cpu).then_some(at as ProcessId));
        }
    }

    fn obey_prods(&mut self) {
        for process in std::mem::take(&mut *self.machine.server.host.prodded.lock().unwrap()) {
            let (client, work) = &mut self.connections[process as usize];
            if self.machine.server.shared.processes[process as usize].take_question() {
                client.0.answer(Sql(""), None);
            }
            assert_eq!(client.0.checkpoint(true), Next::Run);
            if let Some((request, _)) = work.take_if(|_| client.fake().deadline.get().is_some()) {
                let Next::Tell(error) = client.0.cut_off(Measure::Wall) else { panic!("no error") };
                assert_eq!(<&str>::from(error.code), "53000");
                client.0.abandon();
                self.fates[request.route].shed += 1;
            }
        }
    }
}
