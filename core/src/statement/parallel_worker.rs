//! A parallel worker, which reports its use to its leader and does as the leader's statement must.

use super::pause::LONGEST_SLEEP;
use super::running::WORTH_FOLLOWING;
use super::turn::Turn;
use super::{Backend, Fault, Next};
use crate::holdings::own::BETWEEN_LOOKS;
use crate::model::Cost;
use crate::resources::{Resource, Use};
use crate::shared::activity::State;
use crate::shared::process::Process;
use crate::shared::{Host, ProcessId, Shared};
use crate::time::Nanos;
use crate::turns::Class;
use std::sync::atomic::Ordering::Relaxed;

pub struct ParallelWorker<B> {
    backend: B,
    shared: &'static Shared<'static>,
    process: ProcessId,
    leader: ProcessId,
    reported: Use,
    reported_at: Nanos,
    is_paused: bool,
    turn: Turn,
}

impl<B: Backend> ParallelWorker<B> {
    pub fn new(
        backend: B,
        shared: &'static Shared<'static>,
        process: ProcessId,
        leader: ProcessId,
    ) -> Self {
        let (reported, reported_at, turn) = (Use::default(), 0, Turn::default());
        let worker = Self {
            backend,
            shared,
            process,
            leader,
            reported,
            reported_at,
            is_paused: false,
            turn,
        };
        worker.tick_like_leader();
        // Until its first tick it would run without a turn, and in the way of short statements.
        if worker.of_leader().ticket().is_some() {
            worker.keep_out_of_the_way();
            worker.backend.checkpoint_at(worker.backend.now());
        }
        worker
    }

    /// For its start and its exit, which take milliseconds and have few checkpoints or none.
    fn keep_out_of_the_way(&self) {
        let is_queued = self.of_leader().ticket().is_some_and(|it| it.class != Class::Unqueued);
        if is_queued && self.shared.fixed.watch.conditions(self.backend.now()).has_short_statements
        {
            self.backend.set_unhurried(true);
        }
    }

    fn tick_like_leader(&self) {
        let leader = self.of_leader();
        self.backend
            .set_ticking(leader.since.load(Relaxed) != 0 && leader.quiet.is_ticking.load(Relaxed));
    }

    fn of_leader(&self) -> &'static Process {
        &self.shared.processes[self.leader as usize]
    }

    pub fn checkpoint(&mut self, may_pause: bool) -> Next {
        let (now, leader) = (self.backend.now(), self.of_leader());
        self.tick_like_leader();
        if !self.is_paused {
            if now - self.reported_at >= WORTH_FOLLOWING {
                self.report();
                self.reported_at = now;
                // A leader that only waits for its workers has no checkpoints of its own.
                self.backend.host().prod(self.leader);
            } else if may_pause && self.turn.make_way(&self.backend) {
                return Next::Run;
            }
        }
        let (backend, shared) = (&self.backend, self.shared);
        let is_short = backend.measure_holdings_for(self.leader, self.reported[Resource::Cpu]);
        let is_held = is_short || leader.holds_workers.load(Relaxed);
        let ticket = leader.ticket();
        let pauses = may_pause
            && shared.fixed.watch.is_on_duty(now)
            && (is_held
                || !self.turn.may_run(backend, shared, self.process, ticket, Cost::default(), now))
            && !backend.is_needed();
        if is_held || (!pauses && self.turn.is_waiting()) {
            self.turn.leave(backend, shared, self.process);
        }
        self.set_paused(pauses);
        self.backend.fail_if_told(Fault::Checkpoint);
        let sleep = if is_short { BETWEEN_LOOKS } else { LONGEST_SLEEP };
        if pauses { Next::Sleep { until: now + sleep } } else { Next::Run }
    }

    fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
        let state = if is_paused { State::Paused } else { State::Running };
        self.shared.processes[self.process as usize].activity.set_state(state, "");
    }

    fn report(&mut self) {
        let used = self.backend.counters().with(Resource::Cpu, self.backend.cpu_clock());
        self.of_leader().workers.add(used - std::mem::replace(&mut self.reported, used));
    }

    /// A leader waits for its workers to exit before its statement ends, even after an error.
    pub fn finish(mut self) {
        self.report();
        self.of_leader().handed_over.add(self.reported.with(Resource::Cpu, 0));
        self.turn.leave(&self.backend, self.shared, self.process);
        self.keep_out_of_the_way();
        self.set_paused(false);
        self.shared.processes[self.process as usize].holding.statement.store(0, Relaxed);
    }
}
