//! The `cpu` guard, and the budget key `priority`.
//!
//! Each long statement says what it is and how much CPU it would use (`turn`). The watch adds that up
//! (`survey`), finds the queries that crowd out others (`crowds`), and decides whether to act (`judge`).
//! Those queries then take turns (`turns`), as statements with a budget's priority always do.

mod board;
pub mod constants;
mod crowds;
mod judge;
mod survey;
mod turn;
pub mod turns;

pub use board::CpuFindings;
pub use judge::CpuVerdict;
pub use turn::Kernel;

use super::{Client, Guard, Needs, Pausing, Stage, Tick, Worker, WorkerStage};
use crate::base::hash::stable_hash;
use crate::base::host::Host;
use crate::base::ids::ProcessId;
use crate::base::memory::SharedMemory;
use crate::base::time::{Nanos, as_millis};
use crate::decisions::{Decision, Verb};
use crate::layout::Shared;
use crate::measure::model::Cost;
use crate::measure::resources::Resource;
use crate::policy::config::{Mode, Priority};
use crate::policy::{GuardName, Policy};
use board::{CpuBoard, CpuRole};
use constants::{BETWEEN_EVENTS, QUICK_TRANSACTIONS_OF_A_POOL, YOUNG};
use crowds::Flow;
use std::sync::atomic::Ordering::Relaxed;
use survey::Survey;
use turn::{LongStatement, Turn};

#[derive(Clone)]
pub struct CpuGuard<K> {
    /// The transactions that have ended since the last long statement, its own included.
    transactions: u32,
    /// When that count was last cleared, it showed a connection that serves mixed requests.
    is_pooled: bool,
    /// The statement's pauses have been counted.
    has_counted: bool,
    listed_at: Nanos,
    kernel: K,
    board: CpuBoard,
    turn: Turn,
    /// Only the watch has one.
    survey: Option<Box<Survey>>,
}

/// The row of the `cpu` view.
pub struct CpuState {
    pub verdict: CpuVerdict,
    pub findings: CpuFindings,
    pub turns: Option<u32>,
    pub holders: u32,
    pub waiters: u32,
    /// In CPUs.
    pub low_allowance: f64,
}

/// A statement's priority: its budgets', or else the guard's. `None` if it takes no part in turns.
pub fn priority(of_budgets: Option<Priority>, guard: Mode) -> Option<Priority> {
    of_budgets.or((guard == Mode::Enforce).then_some(Priority::Normal))
}

impl<K: Kernel> CpuGuard<K> {
    pub fn new(memory: &mut impl SharedMemory, host: &'static dyn Host, kernel: K) -> Self {
        let (transactions, is_pooled, has_counted, listed_at, turn, survey) = Default::default();
        let board = CpuBoard::new(memory, host);
        Self { transactions, is_pooled, has_counted, listed_at, kernel, board, turn, survey }
    }

    pub fn state(&self, now: Nanos) -> CpuState {
        let (verdict, findings) = (self.board.verdict(), self.board.findings.with(|it| *it));
        self.board.with_turns(now, |it| CpuState {
            verdict,
            findings,
            turns: it.conditions.guards_turns,
            holders: it.holders(),
            waiters: it.waiters(),
            low_allowance: it.low_allowance(),
        })
    }

    fn role(&mut self, client: &Client) -> CpuRole {
        let (of_budgets, settings) =
            (client.claims.priority.map(|it| it.0), &client.policy.settings);
        let is_long =
            client.is_expected_to_be_long || client.used[Resource::Cpu] >= settings.long_statement;
        if is_long && self.transactions > 0 {
            self.is_pooled = std::mem::take(&mut self.transactions) > QUICK_TRANSACTIONS_OF_A_POOL;
        }
        match (of_budgets, client.mode(GuardName::Cpu)) {
            (Some(Priority::Low), _) => CpuRole::Low,
            _ if !is_long || !client.policy.has_turns => CpuRole::None,
            (Some(Priority::Normal), _) => CpuRole::Normal,
            (Some(Priority::High), _) | (None, Mode::Off) => CpuRole::Free,
            (None, Mode::Warn) => CpuRole::Warned,
            (None, Mode::Enforce) if self.is_pooled => CpuRole::Pooled,
            (None, Mode::Enforce) => CpuRole::Guarded,
        }
    }

    fn decision(&self, client: &Client, mode: Mode) -> Decision {
        let (used, long) = (client.used[Resource::Cpu], client.policy.settings.long_statement);
        let CpuFindings { heavy_demand, period, .. } = self.board.findings.with(|it| *it);
        Decision::by_guard(GuardName::Cpu, mode, Verb::Pause)
            .measured(as_millis(used), as_millis(long))
            .explained(
                format!(
                    "It is among long statements that want {heavy_demand:.1} CPUs of the server's {}, \
                     while other statements need one too.",
                    period.cpus
                ),
                "Queries that crowd out others take turns on the CPUs.",
            )
    }
}

fn flow_of(client: &Client) -> Flow {
    let by_login = || stable_hash(&(&client.facts.username, &client.facts.application_name));
    let workload = client.claims.workload(client.policy).unwrap_or_else(by_login);
    Flow { workload, query: client.facts.query_id.map_or(workload, |id| id as u64) }
}

impl<K: Kernel> Guard for CpuGuard<K> {
    fn needs(&self, policy: &Policy) -> Needs {
        Needs { long_statements: policy.has_turns, ..Needs::default() }
    }

    fn at_checkpoint(&mut self, client: &mut Client, pausing: &mut Pausing) {
        let (role, process, now) = (self.role(client), client.process, client.now);
        if role == CpuRole::None {
            return self.turn.close(&self.board, &self.kernel, process, now);
        }
        if client.is_starting && client.is_expected_to_be_long && client.stage == Stage::Running {
            self.turn.expect(client.shared.budgets.model.forecast(client.subject).estimate);
        }
        let (flow, used) = (flow_of(client), client.used.cost());
        let budget = client.claims.priority.map(|(_, at)| client.policy.budgets[at].id);
        let statement =
            LongStatement { process, role, flow, is_young: used.cpu < YOUNG, used, budget, now };
        let waits = self.turn.checkpoint(&self.board, &self.kernel, statement, pausing);
        if self.board.may_be_saturated() || budget.is_some() {
            client.shared.watch.ask_for_close_looks(client.shared.host);
        }
        let is_held = self.turn.is_held_back(&self.board, role, flow, now) && !pausing.is_needed();
        if client.me.workers_may_pause.swap(is_held, Relaxed) && pausing.is_needed() {
            client.shared.host.wake_my_workers();
        }

        if waits && budget.is_none() && !std::mem::replace(&mut self.has_counted, true) {
            let is_routine = now - self.listed_at < BETWEEN_EVENTS;
            self.listed_at = if is_routine { self.listed_at } else { now };
            client.decide(Decision { is_routine, ..self.decision(client, Mode::Enforce) });
        }
        let would_wait = || {
            self.board.verdict() == CpuVerdict::Holding
                && self.board.is_heavy(flow)
                && f64::from(self.board.bulletin.runners.load(Relaxed)) >= self.board.cpus() + 1.0
        };
        if role == CpuRole::Warned && !self.is_pooled && !client.has_warning && would_wait() {
            client.decide(self.decision(client, Mode::Warn));
        }
    }

    fn after_checkpoints(&mut self, shared: &Shared, process: ProcessId) {
        self.turn.close(&self.board, &self.kernel, process, self.kernel.now());
        shared.processes[process as usize].workers_may_pause.store(false, Relaxed);
        self.has_counted = false;
    }

    #[inline(always)]
    fn at_transaction_end(&mut self, _: ProcessId) {
        self.transactions = self.transactions.saturating_add(1);
    }

    fn in_worker(&mut self, worker: &Worker, pausing: &mut Pausing) {
        let (leader, process, now) =
            (&self.board.runners[worker.leader as usize], worker.process, worker.now);
        let (role, flow, is_young) = (leader.role(), leader.flow(), leader.is_young.load(Relaxed));
        if worker.stage == WorkerStage::Checkpoint && role != CpuRole::None {
            let used = Cost { cpu: worker.cpu, wall: worker.cpu };
            let statement =
                LongStatement { process, role, flow, is_young, used, budget: None, now };
            self.turn.checkpoint(&self.board, &self.kernel, statement, pausing);
            return;
        }
        self.turn.close(&self.board, &self.kernel, process, now);
        // A worker's start and exit take milliseconds, and have few checkpoints or none.
        self.kernel.set_making_way(self.turn.treatment(&self.board, role, flow, now).1);
        if worker.stage == WorkerStage::Start && role != CpuRole::None {
            self.kernel.request_checkpoint();
        }
    }

    fn on_tick(&mut self, tick: &mut Tick) {
        self.survey.get_or_insert_default().on_tick(&self.board, &self.kernel, tick);
    }
}
