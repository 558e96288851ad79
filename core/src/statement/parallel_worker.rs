//! A parallel worker, which reports its use to its leader and pauses when the leader's statement must.

use super::pause::sleep_until;
use super::running::WORTH_A_CHECKPOINT;
use super::{Backend, Fault, Next};
use crate::base::ids::ProcessId;
use crate::base::time::Nanos;
use crate::guards::{GuardSet, Pause, Pausing, Worker, WorkerStage};
use crate::layout::Shared;
use crate::measure::activity::State;
use crate::measure::process::Process;
use crate::measure::resources::{Resource, Use};
use std::sync::atomic::Ordering::Relaxed;

pub struct ParallelWorker<B, G> {
    backend: B,
    guards: G,
    shared: &'static Shared,
    process: ProcessId,
    leader: ProcessId,
    reported: Use,
    reported_at: Nanos,
    is_paused: bool,
}

impl<B: Backend, G: GuardSet> ParallelWorker<B, G> {
    pub fn new(
        backend: B,
        guards: G,
        shared: &'static Shared,
        process: ProcessId,
        leader: ProcessId,
    ) -> Self {
        let (reported, reported_at, is_paused) = Default::default();
        let mut worker =
            Self { backend, guards, shared, process, leader, reported, reported_at, is_paused };
        worker.visit_guards(WorkerStage::Start, false, worker.backend.now());
        worker
    }

    fn of_leader(&self) -> &'static Process {
        &self.shared.processes[self.leader as usize]
    }

    pub fn checkpoint(&mut self, may_pause: bool) -> Next {
        let now = self.backend.now();
        if !self.is_paused && now - self.reported_at >= WORTH_A_CHECKPOINT {
            self.report(now);
            // A leader that only waits for its workers has no checkpoints of its own.
            self.shared.host.prod(self.leader);
        }
        let next = self.visit_guards(
            WorkerStage::Checkpoint,
            may_pause && self.shared.watch.is_on_duty(now),
            now,
        );
        Fault::Checkpoint.panic_if_injected(&self.backend);
        next.map_or(Next::Run, |pause| Next::Sleep { until: sleep_until(&pause, now) })
    }

    fn visit_guards(&mut self, stage: WorkerStage, may_pause: bool, now: Nanos) -> Option<Pause> {
        let (shared, process, leader, of_leader) =
            (self.shared, self.process, self.leader, self.of_leader());
        self.backend.set_ticking(
            of_leader.since.load(Relaxed) != 0 && of_leader.quiet.is_ticking.load(Relaxed),
        );
        let (policy, is_needed) = (&self.backend.policy(), || self.backend.is_needed());
        let mut pausing = Pausing::new(may_pause, false, &is_needed);
        if of_leader.workers_must_pause.load(Relaxed) {
            pausing.ask_for(Pause {
                until: Nanos::MAX,
                reason: "".into(),
                budget: None,
                includes_workers: false,
            });
        }
        let worker = Worker {
            shared,
            policy,
            process,
            leader,
            stage,
            cpu: self.reported[Resource::Cpu],
            now,
        };
        self.guards.each(|guard| guard.in_worker(&worker, &mut pausing));
        let pause = pausing.granted();
        self.is_paused = pause.is_some();
        let state = if self.is_paused { State::Paused } else { State::Running };
        shared.processes[process as usize].activity.set_state(state, "");
        pause
    }

    fn report(&mut self, now: Nanos) {
        let used = self.backend.counters().with(Resource::Cpu, self.backend.cpu_clock());
        self.of_leader().workers.add(used - std::mem::replace(&mut self.reported, used));
        self.reported_at = now;
    }

    /// A leader waits for its workers to exit before its statement ends, even after an error.
    pub fn finish(mut self) {
        self.report(self.backend.now());
        self.of_leader().handed_over.add(self.reported.with(Resource::Cpu, 0));
        self.visit_guards(WorkerStage::Finish, false, self.reported_at);
    }
}
