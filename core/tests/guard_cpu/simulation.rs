//! Real connections, the real watch and the real guard, on a kernel that shares the CPUs equally among
//! the processes that are ready.

use crate::server::client::{Client, Clock, Machine, TAGGED, describe};
use crate::server::{Heap, MS};
use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::time::{Nanos, SECOND};
use traffic_control_core::guards::cpu::{CpuGuard, CpuState, Kernel};
use traffic_control_core::statement::{End, Next, Start};

const STEP: Nanos = MS;
/// The CPU between two checkpoints.
const TICK: Nanos = 4 * MS;
pub const ENDLESS: Nanos = 3600 * SECOND;

#[derive(Clone)]
pub struct SimulatedKernel(Clock, Rc<RefCell<HashMap<ProcessId, Nanos>>>);
type Guard = CpuGuard<SimulatedKernel>;

impl Kernel for SimulatedKernel {
    fn now(&self) -> Nanos {
        self.0.get()
    }

    fn cpu_clock(&self, process: ProcessId) -> Nanos {
        self.0.0.cpus.lock().unwrap().get(&process).copied().unwrap_or(0)
    }

    fn time_waited_for_cpu(&self, process: ProcessId) -> Option<Nanos> {
        Some(self.1.borrow().get(&process).copied().unwrap_or(0))
    }

    fn request_checkpoint(&self) {}

    fn set_making_way(&self, _: bool) {}
}

/// Connections that each send one statement again and again.
#[derive(Clone, Copy, Debug)]
pub struct Group {
    pub connections: usize,
    /// The statement's CPU. Zero is a stream of statements too short for a checkpoint.
    pub length: Nanos,
    /// The part of its time that a running statement or stream computes.
    pub busy: f64,
    /// Between two statements.
    pub rest: Nanos,
    /// How many application names and queries the connections have between them.
    pub names: usize,
    pub queries: usize,
    /// Its application name is that of the group at this position.
    pub named_like: Option<usize>,
    /// The quick transactions before each statement.
    pub quick_ones: u32,
    pub has_checkpoints: bool,
    /// It is in the budget `b`.
    pub is_tagged: bool,
}

pub const fn group(connections: usize, length: Nanos) -> Group {
    Group {
        connections,
        length,
        busy: 1.0,
        rest: 0,
        names: 1,
        queries: 1,
        named_like: None,
        quick_ones: 0,
        has_checkpoints: true,
        is_tagged: false,
    }
}

/// Short statements that use a twentieth of a CPU.
pub const LIGHT_TRAFFIC: Group = Group { busy: 0.05, ..group(1, 0) };

#[derive(Clone, Copy, PartialEq)]
enum Doing {
    Resting { until: Nanos },
    Running,
    Paused { until: Nanos },
}

struct Backend {
    client: Client<Guard>,
    group: usize,
    query_id: i64,
    doing: Doing,
    began: Nanos,
    used: Nanos,
}

/// What a group got in a run.
#[derive(Clone, Debug, Default)]
pub struct Got {
    pub cpus: f64,
    pub latencies: Vec<Nanos>,
    pub pauses: usize,
}

impl Got {
    pub fn percentile(&self, percent: usize) -> Nanos {
        let mut sorted = self.latencies.clone();
        sorted.sort_unstable();
        sorted.get(sorted.len() * percent / 100).copied().unwrap_or(Nanos::MAX / 4)
    }
}

pub struct Simulation {
    pub machine: &'static Machine<Guard>,
    /// Programs outside Postgres that are always ready to run.
    pub neighbours: usize,
    /// What the kernel really has.
    pub cpus: usize,
    groups: Vec<Group>,
    backends: Vec<Backend>,
    waited: Rc<RefCell<HashMap<ProcessId, Nanos>>>,
}

impl Simulation {
    /// `budget` has the keys of the budget `b`.
    pub fn new(protect: &str, budget: &str, cpus: usize, groups: &[Group]) -> Self {
        let waited = Rc::<RefCell<_>>::default();
        let machine = Machine::with_guards(protect, |server| {
            CpuGuard::new(
                &mut Heap,
                server.host,
                SimulatedKernel(Clock(server.host), waited.clone()),
            )
        });
        if !budget.is_empty() {
            machine.reload(&crate::server::budget(budget), crate::server::client::JOB_B);
        }
        Rc::get_mut(&mut machine.policy.borrow_mut()).unwrap().settings.cpus = cpus as f64;
        machine.watch();
        let mut backends = Vec::new();
        for (group, kind) in groups.iter().enumerate() {
            for number in 0..kind.connections {
                let mut client = machine.connect();
                let name = format!("{}.{}", kind.named_like.unwrap_or(group), number % kind.names);
                client
                    .0
                    .classifier()
                    .change_session(|session| session.facts.application_name = name);
                let query_id = (1 + 1000 * group + number % kind.queries) as i64;
                let doing = Doing::Resting { until: machine.now.get() + number as Nanos % 8 * MS };
                backends.push(Backend { client, group, query_id, doing, began: 0, used: 0 });
            }
        }
        Self { machine, neighbours: 0, cpus, groups: groups.to_vec(), backends, waited }
    }

    pub fn state(&self) -> CpuState {
        self.machine.guards.state(self.machine.now.get())
    }

    pub fn run(&mut self, time: Nanos) -> Vec<Got> {
        let mut got = vec![Got::default(); self.groups.len()];
        for step in 0..time / STEP {
            self.start_and_wake(&mut got);
            self.compute(&mut got, time);
            if step % 5 == 0 {
                self.machine.watch();
            }
        }
        got
    }

    fn start_and_wake(&mut self, got: &mut [Got]) {
        let now = self.machine.now.get();
        for backend in &mut self.backends {
            let kind = &self.groups[backend.group];
            match backend.doing {
                Doing::Resting { until } if now >= until => backend.begin(kind, now, got),
                Doing::Paused { until } if now >= until => backend.checkpoint(got),
                _ => {}
            }
        }
        while let woken @ [_, ..] = &self.machine.server.take_woken()[..] {
            for &process in woken {
                let backend = &mut self.backends[process as usize];
                if matches!(backend.doing, Doing::Paused { .. }) {
                    backend.checkpoint(got);
                }
            }
        }
    }

    fn compute(&mut self, got: &mut [Got], whole_run: Nanos) {
        // A process that wants less than an equal part gets all that it wants.
        let running = self.backends.iter().filter(|it| it.doing == Doing::Running);
        let mut wants: Vec<f64> = running.map(|it| self.groups[it.group].busy).collect();
        wants.extend(std::iter::repeat_n(1.0, self.neighbours));
        wants.sort_by(f64::total_cmp);
        let (mut left, mut most) = (self.cpus as f64, 1.0);
        for (served, &want) in wants.iter().enumerate() {
            most = left / (wants.len() - served) as f64;
            if want > most {
                break;
            }
            left -= want;
        }
        self.machine.pass(STEP);
        let now = self.machine.now.get();
        for backend in self.backends.iter_mut().filter(|it| it.doing == Doing::Running) {
            let (kind, process) = (&self.groups[backend.group], backend.client.fake().process);
            let part = kind.busy.min(most);
            let cpu = (part * STEP as f64) as Nanos;
            *self.waited.borrow_mut().entry(process).or_default() +=
                ((1.0 - part / kind.busy) * STEP as f64) as Nanos;
            backend.client.fake().use_cpu(cpu);
            got[backend.group].cpus += cpu as f64 / whole_run as f64;
            let has_tick = backend.used / TICK != (backend.used + cpu) / TICK;
            backend.used += cpu;
            if kind.length == 0 {
                self.machine.server.shared.processes[process as usize]
                    .short_statement_at
                    .store(now, Relaxed);
            } else if backend.used >= kind.length {
                let _warning = backend.client.0.finish(End::Finished);
                backend.client.0.transaction_ended(false);
                got[backend.group].latencies.push(now - backend.began);
                backend.doing = Doing::Resting { until: now + kind.rest };
            } else if has_tick && (kind.has_checkpoints || backend.used < 2 * TICK) {
                backend.checkpoint(got);
            }
        }
    }
}

impl Backend {
    fn begin(&mut self, kind: &Group, now: Nanos, got: &mut [Got]) {
        (self.doing, self.began, self.used) = (Doing::Running, now, 0);
        if kind.length > 0 {
            (0..kind.quick_ones).for_each(|_| _ = self.client.0.transaction_ended(false));
            let mut description = describe(if kind.is_tagged { TAGGED } else { "SELECT 1" });
            description.identity.query_id = self.query_id;
            self.client.0.follow_settings();
            let next = self.client.0.begin(&description, Start::New, now);
            self.obey(next, got);
        }
    }

    fn checkpoint(&mut self, got: &mut [Got]) {
        let next = self.client.0.checkpoint(true);
        self.obey(next, got);
    }

    fn obey(&mut self, next: Next, got: &mut [Got]) {
        self.doing = match next {
            Next::Sleep { until } => Doing::Paused { until },
            _ => Doing::Running,
        };
        got[self.group].pauses += usize::from(self.doing != Doing::Running);
    }
}
