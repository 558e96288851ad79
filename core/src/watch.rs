//! The watch sees from outside what a statement cannot see for itself: that it is due a checkpoint
//! while it sleeps, or that another process waits for it while it pauses. It also ticks for the guards.

use crate::base::ids::ProcessId;
use crate::base::time::{MICROSECOND, MILLISECOND, Nanos, SECOND};
use crate::guards::{GuardSet, Tick};
use crate::layout::Shared;
use crate::measure::activity::State;
use crate::policy::Policy;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

const CLOSE_LOOKS: Nanos = 5 * MILLISECOND;
/// A look reads something of every process, so on a larger server they are rarer, up to this.
const CLOSE_LOOKS_AT_MOST: Nanos = 15 * MILLISECOND;
const CLOSE_LOOKS_PER_PROCESS: Nanos = 10 * MICROSECOND;
const DISTANT_LOOKS: Nanos = 100 * MILLISECOND;
/// A statement that uses no CPU gets its first checkpoint at this age.
const FIRST_CHECKPOINT: Nanos = 20 * MILLISECOND;

/// Who waits for whom.
pub trait Observer {
    /// The processes that hold a lock for which another process waits.
    fn blockers(&self) -> Vec<ProcessId>;
    /// Differs whenever the processes that wait for a buffer pin or a snapshot do. Zero for none.
    fn rare_waits(&self) -> u64;
}

pub struct Watch<G> {
    shared: &'static Shared,
    guards: G,
    /// For each process, the checkpoint that it was last prodded for, and when.
    prodded: Vec<(Nanos, Nanos)>,
    close_look_wanted_at: Nanos,
    rare_waits: u64,
}

impl<G: GuardSet> Watch<G> {
    pub fn new(shared: &'static Shared, guards: G) -> Self {
        let prodded = vec![(0, 0); shared.processes.len()];
        Self { shared, guards, prodded, close_look_wanted_at: 0, rare_waits: 0 }
    }

    /// Returns when to look again.
    pub fn look(
        &mut self,
        observer: &impl Observer,
        policy: &Policy,
        policy_version: u64,
        now: Nanos,
    ) -> Nanos {
        let (shared, board) = (self.shared, self.shared.watch);
        let mut tick = Tick {
            shared,
            policy,
            policy_version,
            now,
            next: Nanos::MAX,
            wants_close_looks: false,
        };
        self.guards.each(|guard| guard.on_tick(&mut tick));
        board.looked_at.store(now, Relaxed);
        let has_paused = self.prod_the_due(policy_version, now);
        if has_paused {
            self.wake_the_needed(observer);
        }

        // In this order, a backend that wants close looks either is seen here, or sees that it must wake us.
        board.looks_closely.store(false, SeqCst);
        if board.is_close_look_wanted.swap(false, SeqCst) || has_paused || tick.wants_close_looks {
            self.close_look_wanted_at = now;
        }
        let looks_closely = now - self.close_look_wanted_at < DISTANT_LOOKS;
        board.looks_closely.store(looks_closely, SeqCst);
        let close = (shared.processes.len() as Nanos * CLOSE_LOOKS_PER_PROCESS)
            .clamp(CLOSE_LOOKS, CLOSE_LOOKS_AT_MOST);
        tick.next.min(now + if looks_closely { close } else { DISTANT_LOOKS })
    }

    /// Returns whether any statement is held back.
    fn prod_the_due(&mut self, policy_version: u64, now: Nanos) -> bool {
        let mut has_paused = false;
        for ((process, prodded), id) in self.shared.processes.iter().zip(&mut self.prodded).zip(0..)
        {
            // This skips parallel workers too. Their leader says whether they may be paused for long.
            let since = process.since.load(Relaxed);
            if since == 0 {
                continue;
            }
            let is_paused = process.activity.state() == State::Paused;
            has_paused |= is_paused || process.workers_may_pause.load(Relaxed);
            let due = match since {
                since if process.activity.statement.load(Relaxed) != since => {
                    since + FIRST_CHECKPOINT
                }
                // Any time that is past, and differs for each policy.
                _ if process.policy_version.load(Relaxed) != policy_version => {
                    policy_version as Nanos
                }
                // It wakes by itself.
                _ if is_paused => continue,
                _ => process.checkpoint_due.load(Relaxed),
            };
            if now >= due && (prodded.0 != due || now - prodded.1 >= SECOND) {
                *prodded = (due, now);
                self.shared.host.prod(id);
            }
        }
        has_paused
    }

    /// Each process that is woken finds out for itself whether it is needed.
    fn wake_the_needed(&mut self, observer: &impl Observer) {
        let shared = self.shared;
        let wake_if_paused = |id: ProcessId| {
            if let Some(process) = shared.processes.get(id as usize)
                && (process.activity.state() == State::Paused
                    || process.workers_may_pause.load(Relaxed))
            {
                process.is_needed.store(true, Relaxed);
                shared.host.prod(id);
            }
        };
        observer.blockers().into_iter().for_each(wake_if_paused);
        let rare_waits = observer.rare_waits();
        shared.watch.has_rare_wait.store(rare_waits != 0, SeqCst);
        if std::mem::replace(&mut self.rare_waits, rare_waits) != rare_waits && rare_waits != 0 {
            (0..shared.processes.len() as ProcessId).for_each(wake_if_paused);
        }
    }
}
