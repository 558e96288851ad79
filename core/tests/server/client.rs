//! Connections without Postgres, on a clock that only the test moves.

use super::{FakeHost, Heap, MS, Server, offer};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::ids::{PortalId, ProcessId};
use traffic_control_core::base::time::Nanos;
use traffic_control_core::budgets::gate::Blocking;
use traffic_control_core::decisions::Outcome;
use traffic_control_core::decisions::events::Event;
use traffic_control_core::guards::GuardSet;
use traffic_control_core::guards::cpu::{CpuGuard, Kernel};
use traffic_control_core::measure::description::{Description, Identity, Source, SqlText};
use traffic_control_core::measure::resources::{Resource, Use};
use traffic_control_core::policy::{Loader, Policy, Protect, Reloaded};
use traffic_control_core::statement::{Alarm, Backend, Connection, End, Fault, Next, Start};
use traffic_control_core::watch::{Observer, Watch};

/// A server whose connections have the guards `G`.
pub struct Machine<G = Cpu> {
    /// Its shared state.
    pub server: Server,
    pub now: Clock,
    pub policy: Rc<RefCell<Rc<Policy>>>,
    pub guards: G,
    loader: RefCell<Loader>,
    clients: Cell<ProcessId>,
    watch: RefCell<Watch<G>>,
}

/// Budgets need the `cpu` guard's turns for `priority`, so it is the default.
pub type Cpu = CpuGuard<FakeKernel>;

#[derive(Clone)]
pub struct FakeKernel(pub Clock);

impl Kernel for FakeKernel {
    fn now(&self) -> Nanos {
        self.0.get()
    }

    fn cpu_clock(&self, process: ProcessId) -> Nanos {
        self.0.0.cpus.lock().unwrap().get(&process).copied().unwrap_or(0)
    }

    fn time_waited_for_cpu(&self, _: ProcessId) -> Option<Nanos> {
        Some(0)
    }

    fn request_checkpoint(&self) {}

    fn set_making_way(&self, _: bool) {}
}

pub fn cpu_guard(server: &Server) -> Cpu {
    CpuGuard::new(&mut Heap, server.host, FakeKernel(Clock(server.host)))
}

#[derive(Clone, Copy)]
pub struct Clock(pub &'static FakeHost);

impl Clock {
    pub fn get(self) -> Nanos {
        self.0.now.load(Relaxed)
    }

    pub fn update(self, change: impl FnOnce(Nanos) -> Nanos) {
        self.0.now.store(change(self.get()), Relaxed);
    }
}

impl Machine {
    /// One CPU, and one budget `b` with these keys, enforced on the statements tagged `job=b`.
    pub fn with_budget(keys: &str) -> &'static Self {
        Self::new(&super::budget(keys), JOB_B)
    }

    pub fn new(budgets: &str, rules: &str) -> &'static Self {
        let machine = Self::with_guards("off", cpu_guard);
        machine.reload(budgets, rules);
        machine
    }
}

impl<G: GuardSet + Clone> Machine<G> {
    /// `protect` is the setting. `make` takes the guards' shared memory from `Heap`.
    pub fn with_guards(protect: &str, make: impl FnOnce(&Server) -> G) -> &'static Self {
        let mut server = Server::new(256, "", "");
        server.settings.protect = Protect::parse(protect).unwrap();
        let guards = make(&server);
        let (now, watch) = (Clock(server.host), Watch::new(server.shared, guards.clone()).into());
        let (policy, loader, clients) = Default::default();
        let machine =
            Box::leak(Box::new(Self { server, now, policy, guards, loader, clients, watch }));
        machine.reload("", "");
        machine
    }

    pub fn pass(&self, time: Nanos) {
        self.now.update(|now| now + time);
    }

    pub fn new_process(&self) -> (ProcessId, Fake) {
        let state = Rc::new(FakeState {
            cpu: MS.into(),
            wal: 0.into(),
            readings: 0.into(),
            has_written: false.into(),
            blocking: Blocking::Nobody.into(),
            deadline: None.into(),
        });
        let process = self.clients.replace(self.clients.get() + 1);
        (process, Fake { process, clock: self.now, policy: self.policy.clone(), state })
    }

    /// One look by the watch, without which nothing pauses. Returns when the next is due.
    pub fn watch(&self) -> Nanos {
        let version = self.server.shared.header.policy_version.load(Relaxed);
        self.watch.borrow_mut().look(&self.server, &self.policy.borrow(), version, self.now.get())
    }

    pub fn connect(&self) -> Client<G> {
        let (process, backend) = self.new_process();
        let mut connection =
            Connection::new(backend, self.guards.clone(), self.server.shared, process);
        connection.follow_settings();
        Client(connection)
    }

    /// The rows of the `events` view.
    pub fn events(&self) -> Vec<Event> {
        self.server.shared.decisions.events.with(|events| events.oldest_first())
    }

    pub fn reload(&self, budgets: &str, rules: &str) {
        let (offer, settings) = (offer([budgets, rules, "", "", ""]), self.server.settings.clone());
        let (old, now) = (self.policy.take(), self.now.get());
        let new = self.loader.borrow_mut().reload(&old, offer, settings, Default::default(), now);
        let Some(Reloaded { policy, .. }) = new else { return drop(self.policy.replace(old)) };
        assert_eq!(policy.config_error, None);
        policy.budgets.iter().for_each(|it| self.server.shared.budgets.counters.adopt(it.id));
        self.policy.replace(Rc::new(policy));
        self.server.shared.header.policy_version.fetch_add(1, Relaxed);
    }

    /// Running, waiting, and debt in milliseconds.
    pub fn bucket(&self, name: &str) -> (u32, u32, Nanos) {
        let policy = self.policy.borrow();
        let named = self
            .server
            .shared
            .budgets
            .buckets
            .list(&policy)
            .filter(|it| it.budget.spec.name == name);
        named.fold((0, 0, 0), |(running, waiting, debt), it| {
            let (users, own) = (it.bucket.users(), it.budget.debt(it.bucket, self.now.get()));
            (running + users.running(), waiting + users.waiting(), debt + (own + MS / 2) / MS)
        })
    }

    /// Statements admitted, and milliseconds used.
    pub fn counters(&self, name: &str) -> (u64, i64) {
        let (policy, counters) = (self.policy.borrow(), &self.server.shared.budgets.counters);
        let id = policy.budgets[policy.position_of(name).unwrap()].id;
        (counters.admitted(id), counters.used_millis(id).round() as i64)
    }
}

impl Observer for Server {
    fn blockers(&self) -> Vec<ProcessId> {
        Vec::new()
    }

    fn rare_waits(&self) -> u64 {
        0
    }
}

pub const JOB_B: &str = r#"{"budget": "b", "tags": {"job": "b"}}"#;
pub const TAGGED: &str = "SELECT 1 /*job=b*/";

#[derive(Clone, Copy, Default)]
pub struct Sql(pub &'static str);

impl Source for Sql {
    fn text(&self) -> SqlText<'_> {
        SqlText { sql: self.0.as_bytes(), ..SqlText::default() }
    }

    fn span(&self) -> std::ops::Range<usize> {
        0..0
    }

    fn has_prepared(&self) -> bool {
        false
    }

    fn without_prepared(self) -> Self {
        self
    }
}

pub fn describe(sql: &'static str) -> Description<Sql> {
    let identity = Identity { query_id: 7, command: "SELECT", via_execute: false, tables: 0 };
    Description { portal: 1, source: Sql(sql), identity, plan_cost: 1.0, may_probe: true }
}

pub struct Client<G = Cpu>(pub Connection<Fake, G>);

impl<G: GuardSet> Client<G> {
    pub fn start(&mut self, sql: &'static str, start: Start) -> Next {
        assert!(self.0.follow_settings());
        let now = self.fake().now();
        self.0.begin(&describe(sql), start, now)
    }

    pub fn plan(&mut self, sql: &'static str) -> Next {
        assert!(self.0.follow_settings());
        self.0.begin_planning(Sql(sql), describe(sql).identity)
    }

    pub fn begin(&mut self, sql: &'static str) -> Next {
        self.start(sql, Start::New)
    }

    pub fn compute(&self, time: Nanos) {
        self.fake().use_cpu(time);
        self.fake().clock.update(|now| now + time);
    }

    pub fn finish(&mut self) {
        assert_eq!(self.0.finish(End::Finished), Next::Run);
    }

    pub fn run(&mut self, sql: &'static str, cpu: Nanos) {
        assert_eq!(self.begin(sql), Next::Run);
        self.compute(cpu);
        self.finish();
    }

    /// Obeys every `Sleep`, with nothing else happening meanwhile.
    pub fn sleep_through(&mut self, mut next: Next) -> Next {
        while let Next::Sleep { until } = next {
            self.fake().clock.update(|now| now.max(until));
            next = self.0.wake();
        }
        next
    }

    pub fn fake(&self) -> &Fake {
        self.0.backend()
    }
}

/// The outcome, and the last word of the message.
pub fn told(next: Next) -> (Outcome, String) {
    let Next::Tell(notice) = next else { panic!("nothing was told: {next:?}") };
    (notice.outcome, notice.message.text.rsplit(' ').next().unwrap().to_owned())
}

#[derive(Clone)]
pub struct Fake {
    pub clock: Clock,
    pub process: ProcessId,
    policy: Rc<RefCell<Rc<Policy>>>,
    state: Rc<FakeState>,
}

pub struct FakeState {
    pub cpu: Cell<Nanos>,
    pub wal: Cell<i64>,
    pub readings: Cell<u32>,
    pub has_written: Cell<bool>,
    pub blocking: Cell<Blocking>,
    /// When the statement will be cancelled.
    pub deadline: Cell<Option<Nanos>>,
}

impl Fake {
    pub fn use_cpu(&self, time: Nanos) {
        self.cpu.update(|cpu| cpu + time);
        self.clock.0.cpus.lock().unwrap().insert(self.process, self.cpu.get());
    }
}

impl std::ops::Deref for Fake {
    type Target = FakeState;

    fn deref(&self) -> &FakeState {
        &self.state
    }
}

impl Backend for Fake {
    type Source = Sql;

    fn now(&self) -> Nanos {
        self.clock.get()
    }

    fn cpu_clock(&self) -> Nanos {
        self.readings.update(|readings| readings + 1);
        self.cpu.get()
    }

    fn message_arrived(&self) -> Nanos {
        self.now()
    }

    fn counters(&self) -> Use {
        Use::default().with(Resource::Wal, self.wal.get())
    }

    fn policy(&self) -> Rc<Policy> {
        self.policy.borrow().clone()
    }

    fn bypass(&self) -> bool {
        false
    }

    fn is_injected(&self, _: Fault) -> bool {
        false
    }

    fn has_written(&self) -> bool {
        self.has_written.get()
    }

    fn begin_waiting(&self) {}

    fn blocking(&self) -> Blocking {
        self.blocking.get()
    }

    fn is_needed(&self) -> bool {
        self.blocking.get() != Blocking::Nobody
    }

    fn set_alarm(&self, alarm: Alarm) {
        self.deadline.set(match alarm {
            Alarm::Never => None,
            Alarm::Now => Some(self.now()),
            Alarm::At { deadline, .. } => deadline,
        });
    }

    fn set_ticking(&self, _: bool) {}

    fn end_if_abandoned_read(&self, _: PortalId) {}

    fn watch_cursor(&self, _: PortalId) -> f64 {
        100.0
    }
}
