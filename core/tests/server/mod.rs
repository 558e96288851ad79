//! A server without Postgres: the shared state, a policy, and backends that tests drive by hand.
#![allow(dead_code)]

pub mod client;

use bytemuck::Zeroable;
use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use traffic_control_core::base::host::Host;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::memory::{Lock, Locked, SharedMemory};
use traffic_control_core::base::time::{MICROSECOND, MILLISECOND, Nanos, SECOND, UnixMicros};
use traffic_control_core::budgets::gate::{Attempt, Claims, Gate, Grant, Request, Step};
use traffic_control_core::budgets::limits::Objection;
use traffic_control_core::layout::Shared;
use traffic_control_core::measure::model::{Cost, PatternKey};
use traffic_control_core::policy::rules::Facts;
use traffic_control_core::policy::tags::Syntax;
use traffic_control_core::policy::{LiveBudget, Loader, Offer, Policy, Settings};

const PROCESSES: usize = 768;
pub const MS: Nanos = MILLISECOND;
pub const START: Nanos = 1000 * SECOND;

/// Stands in for shared memory.
pub struct Heap;

impl SharedMemory for Heap {
    fn processes(&self) -> usize {
        PROCESSES
    }

    fn slice<T: Zeroable + Sync>(&mut self, length: usize) -> &'static [T] {
        Box::leak(bytemuck::zeroed_slice_box(length))
    }

    fn locked<T: Zeroable + Send, Row: Zeroable + Send>(&mut self, rows: usize) -> Locked<T, Row> {
        let data = (bytemuck::zeroed_box(), bytemuck::zeroed_vec(rows));
        Locked(Box::leak(Box::new(HeapLock(Mutex::new(data)))))
    }
}

struct HeapLock<T, Row>(Mutex<(Box<T>, Vec<Row>)>);

impl<T: Send, Row: Send> Lock<T, Row> for HeapLock<T, Row> {
    fn hold(&self, _may_wait: bool, change: &mut dyn FnMut(&mut T, &mut [Row])) {
        let (data, rows) = &mut *self.0.lock().unwrap();
        change(data, rows);
    }
}

/// A process's pid is its id.
#[derive(Default)]
pub struct FakeHost {
    pub now: AtomicI64,
    pub woken: Mutex<Vec<ProcessId>>,
    pub prodded: Mutex<Vec<ProcessId>>,
    /// The processes that wait for a lock.
    pub stuck: Mutex<Vec<ProcessId>>,
    pub is_standby: AtomicBool,
    pub cpus: Mutex<HashMap<ProcessId, Nanos>>,
}

impl Host for FakeHost {
    fn date(&self) -> UnixMicros {
        (self.now.load(Relaxed) - START) / MICROSECOND
    }

    fn is_standby(&self) -> bool {
        self.is_standby.load(Relaxed)
    }

    fn pid_of(&self, process: ProcessId) -> i32 {
        process as i32
    }

    fn cpu_of(&self, process: ProcessId) -> Nanos {
        self.cpus.lock().unwrap().get(&process).copied().unwrap_or(0)
    }

    fn is_waiting(&self, process: ProcessId) -> bool {
        self.waits_for_a_lock(process)
    }

    fn waits_for_a_lock(&self, process: ProcessId) -> bool {
        self.stuck.lock().unwrap().contains(&process)
    }

    fn blocks_by_a_session_lock(&self, _: ProcessId) -> bool {
        false
    }

    fn wake(&self, process: ProcessId) {
        self.woken.lock().unwrap().push(process);
    }

    fn wake_my_workers(&self) {}

    fn wake_watch(&self) {}

    fn prod(&self, process: ProcessId) {
        self.prodded.lock().unwrap().push(process);
    }
}

pub struct Server {
    pub shared: &'static Shared,
    pub host: &'static FakeHost,
    pub policy: Policy,
    pub settings: Settings,
    loader: Loader,
}

pub fn offer(texts: [&str; 5]) -> Offer {
    texts.map(|text| Ok(text.as_bytes().to_vec()))
}

pub fn facts(tags: &str) -> Facts {
    let mut facts = Facts::default();
    facts.tags.scan(format!("/*{tags}*/").as_bytes(), Syntax::default());
    facts
}

impl Server {
    /// One CPU, and one budget `b` with these keys, enforced on every statement.
    pub fn with_budget(keys: &str) -> Self {
        Self::new(64, &budget(keys), r#"{"budget": "b"}"#)
    }

    pub fn new(table_size: usize, budgets: &str, rules: &str) -> Self {
        let host = Box::leak(Box::new(FakeHost { now: START.into(), ..FakeHost::default() }));
        let mut server = Self {
            shared: Box::leak(Box::new(Shared::new(&mut Heap, host, (table_size, table_size), 1))),
            host,
            policy: Policy::default(),
            settings: Settings {
                enabled: true,
                cpus: 1.0,
                max_waiting: 25,
                probe_interval: 30 * SECOND,
                sample_interval: 250 * MS,
                blocker_timeout: 10 * SECOND,
                long_statement: 2 * MS,
                ..Settings::default()
            },
            loader: Loader::default(),
        };
        server.reload(budgets, rules, START);
        server
    }

    pub fn reload(&mut self, budgets: &str, rules: &str, now: Nanos) {
        self.load(offer([budgets, rules, "", "", ""]), now);
        assert_eq!(self.policy.config_error, None);
    }

    /// Returns whether anything changed.
    pub fn load(&mut self, offer: Offer, now: Nanos) -> bool {
        let settings = self.settings.clone();
        let Some(reloaded) =
            self.loader.reload(&self.policy, offer, settings, Default::default(), now)
        else {
            return false;
        };
        self.policy = reloaded.policy;
        for budget in &self.policy.budgets {
            self.shared.budgets.counters.adopt(budget.id);
        }
        true
    }

    pub fn gate(&self, process: ProcessId) -> Gate<'_> {
        self.shared.budgets.gate(&self.policy, process)
    }

    pub fn budget(&self, name: &str) -> &LiveBudget {
        &self.policy.budgets[self.policy.position_of(name).unwrap()]
    }

    /// Running, waiting, and debt in milliseconds.
    pub fn bucket(&self, name: &str, key: Option<&str>, now: Nanos) -> (u32, u32, Nanos) {
        let budget = self.budget(name);
        self.shared.budgets.buckets.find(budget.id, key).map_or((0, 0, 0), |found| {
            let bucket = self.shared.budgets.buckets.get(found);
            let debt = (budget.debt(bucket, now) + MS / 2) / MS;
            (bucket.users().running(), bucket.users().waiting(), debt)
        })
    }

    pub fn over_limit(&self) -> Vec<ProcessId> {
        let is_over =
            |id: &ProcessId| self.shared.processes[*id as usize].is_over_limit.load(Relaxed);
        (0..100).filter(is_over).collect()
    }

    pub fn take_woken(&self) -> Vec<ProcessId> {
        std::mem::take(&mut self.host.woken.lock().unwrap())
    }

    pub fn reason(&self, objection: Objection) -> &str {
        objection.cause.explain(&self.policy.budgets[objection.budget]).reason
    }

    /// Runs a statement that uses just what was estimated, or says why it was refused.
    pub fn run(&self, tags: &str, estimate: Nanos, now: Nanos) -> Result<(), &str> {
        let mut statement = Statement::new(0, tags, estimate, now);
        match statement.ask(self, now) {
            Step::Admitted => {
                statement.finish(self, estimate);
                Ok(())
            }
            Step::Refused(objection) => Err(self.reason(objection)),
            Step::Wait { .. } => panic!("it was queued"),
        }
    }
}

pub fn budget(keys: &str) -> String {
    format!(r#"{{"name": "b", "mode": "enforce", {keys}}}"#)
}

pub struct Statement {
    pub process: ProcessId,
    pub facts: Facts,
    pub claims: Claims,
    pub estimate: Cost,
    pub probe_as: Option<PatternKey>,
    pub attempt: Attempt,
    pub grant: Grant,
}

impl Statement {
    pub fn new(process: ProcessId, tags: &str, estimate: Nanos, now: Nanos) -> Self {
        let estimate = Cost { cpu: estimate, wall: estimate };
        Self {
            process,
            facts: facts(tags),
            claims: Claims::default(),
            estimate,
            probe_as: Some(PatternKey::default()),
            attempt: Attempt::new(process, false, now),
            grant: Grant::default(),
        }
    }

    pub fn having_written(mut self) -> Self {
        self.attempt = Attempt::new(self.process, true, self.attempt.arrived());
        self
    }

    /// Tries until it is admitted or refused, or would sleep.
    pub fn ask(&mut self, server: &Server, now: Nanos) -> Step {
        self.claims.find(&server.policy, &self.facts, 0);
        loop {
            match self.ask_once(server, now) {
                Step::Wait { until } if until <= now => {}
                step => return step,
            }
        }
    }

    pub fn ask_once(&mut self, server: &Server, now: Nanos) -> Step {
        let request = Request {
            claims: &self.claims,
            estimate: self.estimate,
            probe_as: self.probe_as.as_ref(),
        };
        self.grant.clear();
        server.gate(self.process).admit(&request, &mut self.attempt, &mut self.grant, now)
    }

    pub fn admitted(mut self, server: &Server) -> Self {
        assert_eq!(self.ask(server, self.attempt.arrived()), Step::Admitted);
        self
    }

    pub fn queued(mut self, server: &Server) -> Self {
        let step = self.ask(server, self.attempt.arrived());
        assert!(matches!(step, Step::Wait { .. }), "{step:?}");
        self
    }

    pub fn refusal(&mut self, server: &Server, now: Nanos) -> Objection {
        match self.ask(server, now) {
            Step::Refused(objection) => objection,
            step => panic!("not refused: {step:?}"),
        }
    }

    pub fn finish(&mut self, server: &Server, used: Nanos) {
        let gate = server.gate(self.process);
        for hold in &self.grant.holds {
            gate.settle(&hold.account, hold.reserved, used);
        }
        gate.release(&mut self.grant);
    }
}
