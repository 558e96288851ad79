//! A server without Postgres: the shared state, a policy, and backends that tests drive by hand.
#![allow(dead_code)]

pub mod client;

use bytemuck::{zeroed_box, zeroed_slice_box, zeroed_vec};
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::gate::{Attempt, Claims, Gate, Grant, Request, Step};
use traffic_control_core::limits::Objection;
use traffic_control_core::model::{Cost, PatternKey, PatternTable};
use traffic_control_core::policy::{LiveBudget, Loader, Offer, Policy, Settings};
use traffic_control_core::rules::Facts;
use traffic_control_core::shared::bucket_table::BucketTable;
use traffic_control_core::shared::queue::Waiter;
use traffic_control_core::shared::{Fixed, Host, ProcessId, Shared};
use traffic_control_core::tags::Syntax;
use traffic_control_core::time::{MILLISECOND, Nanos, SECOND};
use traffic_control_core::turns::{Scheduler, Seat};

const PROCESSES: usize = 256;
pub const MS: Nanos = MILLISECOND;
pub const START: Nanos = 1000 * SECOND;

pub struct Server {
    pub shared: Shared<'static>,
    pub policy: Policy,
    pub settings: Settings,
    pub woken: Mutex<Vec<ProcessId>>,
    pub is_standby: bool,
    pub prodded: Mutex<Vec<ProcessId>>,
    turns: Mutex<(Box<Scheduler>, Vec<Seat>)>,
    pub stuck: Vec<ProcessId>,
    loader: Loader,
    inserts: Mutex<()>,
    waiters: Mutex<Vec<Waiter>>,
}

impl Host for Server {
    fn inserting<R>(&self, insert: impl FnOnce() -> R) -> R {
        let _held = self.inserts.lock().unwrap();
        insert()
    }

    fn with_waiters<R>(&self, change: impl FnOnce(&mut [Waiter]) -> R) -> R {
        change(&mut self.waiters.lock().unwrap())
    }

    fn with_scheduler<R>(&self, change: impl FnOnce(&mut Scheduler, &mut [Seat]) -> R) -> R {
        let (scheduler, seats) = &mut *self.turns.lock().unwrap();
        change(scheduler, seats)
    }

    fn prod(&self, process: ProcessId) {
        self.prodded.lock().unwrap().push(process);
    }

    fn wake(&self, process: ProcessId) {
        self.woken.lock().unwrap().push(process);
    }

    fn waits_for_a_lock(&self, process: ProcessId) -> bool {
        self.stuck.contains(&process)
    }

    fn blocks_by_a_session_lock(&self, _: ProcessId) -> bool {
        false
    }

    fn is_standby(&self) -> bool {
        self.is_standby
    }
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
        fn table<T: bytemuck::Zeroable>(size: usize) -> &'static [T] {
            Box::leak(zeroed_slice_box(size))
        }
        let fixed: &Fixed = Box::leak(zeroed_box());
        let (size, totals) = (table_size, &fixed.totals);
        let mut server = Self {
            shared: Shared {
                buckets: BucketTable::new(table(size), table(size), table(size), totals, 1),
                patterns: PatternTable::new(table(size), table(size), totals, 1),
                processes: table(PROCESSES),
                fixed,
            },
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
            woken: Mutex::default(),
            is_standby: false,
            prodded: Mutex::default(),
            turns: Mutex::new((zeroed_box(), zeroed_vec(PROCESSES))),
            stuck: Vec::new(),
            loader: Loader::default(),
            inserts: Mutex::default(),
            waiters: Mutex::new(zeroed_vec(100)),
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
            self.shared.fixed.counters.adopt(budget.id);
        }
        true
    }

    pub fn gate(&self, process: ProcessId) -> Gate<'_, Self> {
        Gate { shared: &self.shared, policy: &self.policy, host: self, process }
    }

    pub fn budget(&self, name: &str) -> &LiveBudget {
        &self.policy.budgets[self.policy.position_of(name).unwrap()]
    }

    /// Running, waiting, and debt in milliseconds.
    pub fn bucket(&self, name: &str, key: Option<&str>, now: Nanos) -> (u32, u32, Nanos) {
        let budget = self.budget(name);
        self.shared.buckets.find(budget.id, key).map_or((0, 0, 0), |found| {
            let bucket = self.shared.buckets.get(found);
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
        std::mem::take(&mut self.woken.lock().unwrap())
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
