//! Connections without Postgres, on a clock that only the test moves.

use super::{MS, START, Server, offer};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use traffic_control_core::gate::Blocking;
use traffic_control_core::holdings::own::{Age, Answer};
use traffic_control_core::policy::{Loader, Policy};
use traffic_control_core::resources::{Resource, Use};
use traffic_control_core::shared::ProcessId;
use traffic_control_core::shared::events::Event;
use traffic_control_core::shared::usage::Usage;
use traffic_control_core::statement::{
    Backend, Connection, Description, End, Fault, Identity, Next, PortalId, Severity, Source,
    Start, Text,
};
use traffic_control_core::time::{MICROSECOND, Nanos, UnixMicros};
use traffic_control_core::watch::{Observer, Watch};

pub struct Machine {
    /// Its shared state and locks; the policy is here, since connections share it.
    pub server: Server,
    pub now: Cell<Nanos>,
    pub policy: RefCell<Rc<Policy>>,
    pub events: RefCell<Vec<Event>>,
    version: Cell<u64>,
    loader: RefCell<Loader>,
    clients: Cell<ProcessId>,
    watch: RefCell<Watch>,
}

impl Machine {
    /// One CPU, and one budget `b` with these keys, enforced on the statements tagged `job=b`.
    pub fn with_budget(keys: &str) -> &'static Self {
        Self::new(&super::budget(keys), JOB_B)
    }

    pub fn new(budgets: &str, rules: &str) -> &'static Self {
        let machine = Box::leak(Box::new(Self {
            server: Server::new(256, "", ""),
            now: Cell::new(START),
            policy: RefCell::default(),
            events: RefCell::default(),
            version: Cell::new(0),
            loader: RefCell::default(),
            clients: Cell::new(0),
            watch: RefCell::default(),
        }));
        machine.reload(budgets, rules);
        machine
    }

    pub fn reload(&self, budgets: &str, rules: &str) {
        let (offer, settings) = (offer([budgets, rules, "", "", ""]), self.server.settings.clone());
        let (old, now) = (self.policy.take(), self.now.get());
        let new = self.loader.borrow_mut().reload(&old, offer, settings, Default::default(), now);
        let policy = new.unwrap().policy;
        assert_eq!(policy.config_error, None);
        policy.budgets.iter().for_each(|it| self.server.shared.fixed.counters.adopt(it.id));
        self.policy.replace(Rc::new(policy));
        self.version.update(|version| version + 1);
    }

    pub fn pass(&self, time: Nanos) {
        self.now.update(|now| now + time);
    }

    pub fn new_process(&'static self) -> (ProcessId, Fake) {
        let backend = Fake {
            machine: self,
            cpu: Cell::new(MS),
            wal: Cell::new(0),
            readings: Cell::new(0),
            has_written: Cell::new(false),
            blocking: Cell::new(Blocking::Nobody),
            deadline: Cell::new(None),
        };
        (self.clients.replace(self.clients.get() + 1), backend)
    }

    /// One look by the watch, without which nothing pauses.
    pub fn watch(&self) {
        let policy = (self.server.settings.cpus, self.version.get());
        self.watch.borrow_mut().look(&self.server.shared, &self.server, policy, self.now.get());
    }

    pub fn connect(&'static self) -> Client {
        let (process, backend) = self.new_process();
        let mut connection = Connection::new(backend, &self.server.shared, process);
        connection.follow_settings();
        Client(connection)
    }

    /// Running, waiting, and debt in milliseconds.
    pub fn bucket(&self, name: &str) -> (u32, u32, Nanos) {
        let policy = self.policy.borrow();
        let named =
            self.server.shared.buckets.list(&policy).filter(|it| it.budget.spec.name == name);
        named.fold((0, 0, 0), |(running, waiting, debt), it| {
            let (users, own) = (it.bucket.users(), it.budget.debt(it.bucket, self.now.get()));
            (running + users.running(), waiting + users.waiting(), debt + (own + MS / 2) / MS)
        })
    }

    /// Statements admitted, and milliseconds used.
    pub fn counters(&self, name: &str) -> (u64, i64) {
        let (policy, counters) = (self.policy.borrow(), &self.server.shared.fixed.counters);
        let id = policy.budgets[policy.position_of(name).unwrap()].id;
        (counters.admitted(id), counters.used_millis(id).round() as i64)
    }
}

impl Observer for Server {
    fn is_waiting(&self, process: ProcessId) -> bool {
        self.stuck.contains(&process)
    }

    fn cpu_of(&self, _: ProcessId) -> Nanos {
        0
    }

    fn for_each_blocker(&self, _: impl FnMut(ProcessId)) {}

    fn rare_waits(&self) -> u64 {
        0
    }
}

pub const JOB_B: &str = r#"{"budget": "b", "tags": {"job": "b"}}"#;
pub const TAGGED: &str = "SELECT 1 /*job=b*/";

#[derive(Clone, Copy, Default)]
pub struct Sql(pub &'static str);

impl Source for Sql {
    fn text(&self) -> Text<'_> {
        Text { sql: self.0.as_bytes(), ..Text::default() }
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

pub struct Client(pub Connection<Fake>);

impl Client {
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
        self.fake().cpu.update(|cpu| cpu + time);
        self.fake().machine.pass(time);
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
            self.fake().machine.now.update(|now| now.max(until));
            next = self.0.wake();
        }
        next
    }

    pub fn fake(&self) -> &Fake {
        self.0.backend()
    }
}

/// The severity, and the last word of the message.
pub fn told(next: Next) -> (Severity, String) {
    let Next::Tell(notice) = next else { panic!("nothing was told: {next:?}") };
    (notice.severity, notice.message.text.rsplit(' ').next().unwrap().to_owned())
}

pub struct Fake {
    pub machine: &'static Machine,
    pub cpu: Cell<Nanos>,
    pub wal: Cell<i64>,
    pub readings: Cell<u32>,
    pub has_written: Cell<bool>,
    pub blocking: Cell<Blocking>,
    pub deadline: Cell<Option<Nanos>>,
}

impl Backend for Fake {
    type Host = Server;
    type Source = Sql;

    fn host(&self) -> &Server {
        &self.machine.server
    }

    fn now(&self) -> Nanos {
        self.machine.now.get()
    }

    fn date(&self) -> UnixMicros {
        (self.now() - START) / MICROSECOND
    }

    fn cpu_clock(&self) -> Nanos {
        self.readings.update(|readings| readings + 1);
        self.cpu.get()
    }

    fn message_arrived(&self) -> Nanos {
        self.now()
    }

    fn policy_version(&self) -> u64 {
        self.machine.version.get()
    }

    fn policy(&self) -> Rc<Policy> {
        self.machine.policy.borrow().clone()
    }

    fn bypass(&self) -> bool {
        false
    }

    fn pid(&self) -> i32 {
        1
    }

    fn has_written(&self) -> bool {
        self.has_written.get()
    }

    fn begin_waiting(&self) {}

    fn blocking(&self) -> Blocking {
        self.blocking.get()
    }

    fn arm(&self, deadline: Option<Nanos>, _cpu_left: Option<Nanos>) {
        self.deadline.set(deadline);
    }

    fn disarm(&self) {
        self.deadline.set(None);
    }

    fn cancel(&self) {
        self.deadline.set(Some(self.now()));
    }

    fn end_if_abandoned_read(&self, _: PortalId) {}

    fn counters(&self) -> Use {
        Use::default().with(Resource::Wal, self.wal.get())
    }

    fn time_waited_for_cpu(&self) -> Option<Nanos> {
        Some(0)
    }

    fn set_ticking(&self, _: bool) {}

    fn checkpoint_at(&self, _: Nanos) {}

    fn is_needed(&self) -> bool {
        self.blocking.get() != Blocking::Nobody
    }

    fn make_way(&self, _: usize) {}

    fn set_unhurried(&self, _: bool) {}

    fn wake_workers(&self) {}

    fn wake_watch(&self) {}

    fn measure_holdings(&self, _: &Policy, _: Age) -> Answer {
        Answer::Run
    }

    fn measure_holdings_for(&self, _: ProcessId, _: Nanos) -> bool {
        false
    }

    fn forces_pauses(&self) -> bool {
        false
    }

    fn watch_cursor(&self, _: PortalId) -> f64 {
        100.0
    }

    fn record(&self, event: &Event) {
        self.machine.events.borrow_mut().push(*event);
    }

    fn with_usage(&self, _may_wait: bool, _: impl FnOnce(&mut Usage)) -> bool {
        true
    }

    fn note_left_out_of_log(&self) {}

    fn fail_if_told(&self, _: Fault) {}
}
