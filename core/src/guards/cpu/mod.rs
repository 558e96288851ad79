//! The `cpu` guard, and the budget key `priority`: long statements take turns on saturated CPUs.

mod scheduling;
mod turn;
pub mod turns;

pub use turn::Kernel;

use super::{Client, Guard, Needs, Pause, Pausing, Stage, Tick, Worker, WorkerStage};
use crate::base::hash::stable_hash;
use crate::base::host::Host;
use crate::base::ids::{BudgetId, ProcessId};
use crate::base::memory::SharedMemory;
use crate::base::time::{Nanos, SECOND, as_millis, describe};
use crate::decisions::{Decision, Verb};
use crate::layout::Shared;
use crate::measure::model::Cost;
use crate::measure::resources::Resource;
use crate::policy::config::{Mode, Priority};
use crate::policy::{GuardName, Policy};
use scheduling::Scheduling;
use std::sync::atomic::Ordering::Relaxed;
use turn::Turn;
use turns::{Class, Ticket, YOUNG};

/// Waiting for turns is routine on a busy server, and must not crowd all else out of `events`.
const BETWEEN_EVENTS: Nanos = 10 * SECOND;

#[derive(Clone)]
pub struct CpuGuard<K> {
    turn: Turn<K>,
    /// The statement's pauses have been counted.
    has_counted: bool,
    listed_at: Nanos,
}

impl<K: Kernel> CpuGuard<K> {
    pub fn new(memory: &mut impl SharedMemory, host: &'static dyn Host, kernel: K) -> Self {
        Self {
            turn: Turn::new(Scheduling::new(memory, host), kernel),
            has_counted: false,
            listed_at: 0,
        }
    }

    /// What the statement must ask the scheduler for now, if anything.
    fn ticket(&self, client: &Client, priority: Option<Priority>) -> Option<Ticket> {
        let (cpu, policy) = (client.used[Resource::Cpu], client.policy);
        let is_long = client.is_expected_to_be_long || cpu >= policy.settings.long_statement;
        let class = match priority {
            Some(Priority::Low) => Class::Low,
            Some(Priority::Normal) if is_long => Class::Normal,
            _ if is_long && policy.has_turns => Class::Unqueued,
            _ => return None,
        };
        let by_login = || stable_hash(&(&client.facts.username, &client.facts.application_name));
        // A leader shares its ticket with its workers in one word, with the rest of it.
        let workload = client.claims.workload(policy).unwrap_or_else(by_login) >> 3;
        Some(Ticket { class, workload, is_young: cpu < YOUNG })
    }

    fn decision(client: &Client, mode: Mode) -> Decision {
        let (used, long) = (client.used[Resource::Cpu], client.policy.settings.long_statement);
        Decision::by_guard(GuardName::Cpu, mode, Verb::Pause)
            .measured(as_millis(used), as_millis(long))
            .explained(
                format!("The CPUs were saturated, and it needs {} of CPU or more.", describe(long)),
                "Long statements take turns on the CPUs, and make way for short ones.",
            )
    }

    /// Asks for a turn, unless the process pauses for another reason. Returns whether it waits for one.
    fn take_turn(
        &mut self,
        process: ProcessId,
        ticket: Option<Ticket>,
        so_far: Cost,
        budget: Option<BudgetId>,
        pausing: &mut Pausing,
    ) -> bool {
        let asks = pausing.may_pause && !pausing.is_wanted();
        let is_denied = asks && !self.turn.may_run(process, ticket, so_far);
        if is_denied {
            let reason = if budget.is_some() { "priority" } else { "cpu" }.into();
            pausing.ask_for(Pause { until: Nanos::MAX, reason, budget, includes_workers: false });
        }
        let pauses = pausing.is_wanted() && !pausing.is_needed();
        if !(is_denied && pauses) && (pauses || self.turn.is_waiting()) {
            self.turn.leave(process);
        }
        is_denied && pauses
    }
}

/// A statement's priority: its budgets', or else the guard's. `None` if it takes no part in turns.
pub fn priority(of_budgets: Option<Priority>, guard: Mode) -> Option<Priority> {
    of_budgets.or((guard == Mode::Enforce).then_some(Priority::Normal))
}

impl<K: Kernel> Guard for CpuGuard<K> {
    fn needs(&self, policy: &Policy) -> Needs {
        Needs { long_statements: policy.has_turns, ..Needs::default() }
    }

    fn at_checkpoint(&mut self, client: &mut Client, pausing: &mut Pausing) {
        let (mode, of_budgets) = (client.mode(GuardName::Cpu), client.claims.priority);
        let priority = priority(of_budgets.map(|(priority, _)| priority), mode);
        let ticket = self.ticket(client, priority);
        if client.is_starting && client.is_expected_to_be_long && client.stage == Stage::Running {
            self.turn.expect(client.shared.budgets.model.forecast(client.subject).estimate);
        }
        let budget = of_budgets.map(|(_, position)| client.policy.budgets[position].id);
        let waits = self.take_turn(client.process, ticket, client.used.cost(), budget, pausing);
        if self.turn.has_ticket() {
            client.shared.watch.ask_for_close_looks(client.shared.host);
        }
        // Workers must not wait for turns while others wait for their leader.
        let for_workers = ticket.filter(|_| !pausing.is_needed());
        self.turn.scheduling.share_ticket(client.process, for_workers);
        if client.me.workers_may_pause.swap(for_workers.is_some(), Relaxed) && pausing.is_needed() {
            client.shared.host.wake_my_workers();
        }

        if waits && budget.is_none() && !std::mem::replace(&mut self.has_counted, true) {
            let is_routine = client.now - self.listed_at < BETWEEN_EVENTS;
            self.listed_at = if is_routine { self.listed_at } else { client.now };
            client.decide(Decision { is_routine, ..Self::decision(client, Mode::Enforce) });
        }
        if mode == Mode::Warn && priority.is_none() && self.turn.is_crowded && !client.has_warning {
            client.decide(Self::decision(client, Mode::Warn));
        }
    }

    fn between_checkpoints(&mut self) -> bool {
        self.turn.make_way()
    }

    fn after_checkpoints(&mut self, shared: &Shared, process: ProcessId) {
        self.turn.leave(process);
        self.turn.scheduling.share_ticket(process, None);
        shared.processes[process as usize].workers_may_pause.store(false, Relaxed);
        self.has_counted = false;
    }

    fn in_worker(&mut self, worker: &Worker, pausing: &mut Pausing) {
        let ticket = self.turn.scheduling.ticket_of(worker.leader);
        if worker.stage == WorkerStage::Checkpoint {
            self.take_turn(worker.process, ticket, Cost::default(), None, pausing);
            return;
        }
        self.turn.leave(worker.process);
        // A worker's start and exit take milliseconds, and have few checkpoints or none.
        let is_queued = ticket.is_some_and(|it| it.class != Class::Unqueued);
        if is_queued && self.turn.scheduling.conditions(worker.now).has_short_statements {
            self.turn.kernel.set_batch_scheduling(true);
        }
        // Until its first tick it would run without a turn.
        if worker.stage == WorkerStage::Start && ticket.is_some() {
            self.turn.kernel.checkpoint_at(worker.now);
        }
    }

    fn on_tick(&mut self, tick: &mut Tick) {
        self.turn.scheduling.on_tick(tick);
    }
}
