//! The watch sees from outside what a statement cannot see for itself: that it is due a checkpoint
//! while it sleeps, that it sleeps on its turn, or that another process waits for it while it pauses.

use crate::shared::activity::State;
use crate::shared::{Host, ProcessId, Shared};
use crate::statement::Backend;
use crate::time::{MILLISECOND, Nanos, SECOND};
use crate::turns::{Conditions, WHOLE_CPU};
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

const CLOSE_LOOKS: Nanos = 5 * MILLISECOND;
const DISTANT_LOOKS: Nanos = 100 * MILLISECOND;
/// A statement that uses no CPU gets its first checkpoint at this age.
const FIRST_CHECKPOINT: Nanos = 20 * MILLISECOND;
/// Long statements make way for this long after a short one.
const SHORT_STATEMENTS_LAST: Nanos = 250 * MILLISECOND;

/// What the watch and the backends tell each other.
#[derive(Zeroable)]
#[repr(align(64))]
pub struct Board {
    looked_at: AtomicI64,
    cpus: AtomicU64,
    short_statement_at: AtomicI64,
    is_needed: AtomicBool,
    looks_closely: AtomicBool,
    /// Some process waits for a buffer pin or a snapshot, which takes longer to trace than a lock.
    pub has_rare_wait: AtomicBool,
}

impl Board {
    /// Nothing pauses without the watch, since nobody would end a pause that held others up.
    pub fn is_on_duty(&self, now: Nanos) -> bool {
        now - self.looked_at.load(Relaxed) < 2 * SECOND
    }

    pub fn conditions(&self, now: Nanos) -> Conditions {
        let has_short_statements =
            now - self.short_statement_at.load(Relaxed) < SHORT_STATEMENTS_LAST;
        Conditions { cpus: f64::from_bits(self.cpus.load(Relaxed)), has_short_statements, now }
    }

    pub fn needs_a_close_look(&self, backend: &impl Backend) {
        if !self.is_needed.load(SeqCst) {
            self.is_needed.store(true, SeqCst);
            if !self.looks_closely.load(SeqCst) {
                backend.wake_watch();
            }
        }
    }
}

/// What the watch needs to know of other processes.
pub trait Observer: Host {
    /// Whether it is in one of Postgres's waits.
    fn is_waiting(&self, process: ProcessId) -> bool;
    fn cpu_of(&self, process: ProcessId) -> Nanos;
    /// Gives `each` the holders of the locks that any process waits for.
    fn for_each_blocker(&self, each: impl FnMut(ProcessId));
    /// Differs whenever the processes that wait for a buffer pin or a snapshot do. Zero for none.
    fn rare_waits(&self) -> u64;
}

#[derive(Clone, Copy, Default)]
struct Seen {
    /// The checkpoint that it was last prodded for, and when.
    prodded: (Nanos, Nanos),
    /// Its CPU clock while it held a turn, and when that was read.
    cpu: (Nanos, Nanos),
}

#[derive(Default)]
pub struct Watch {
    seen: Vec<Seen>,
    needed_at: Nanos,
    rare_waits: u64,
    granted: Vec<ProcessId>,
}

impl Watch {
    /// Returns when to look again.
    pub fn look(
        &mut self,
        shared: &Shared,
        observer: &impl Observer,
        (cpus, policy_version): (f64, u64),
        now: Nanos,
    ) -> Nanos {
        let board = &shared.fixed.watch;
        self.seen.resize(shared.processes.len(), Seen::default());
        board.cpus.store(cpus.to_bits(), Relaxed);
        board.looked_at.store(now, Relaxed);
        let has_paused = self.prod_the_due(shared, observer, policy_version, now);
        if has_paused {
            self.wake_the_needed(shared, observer);
        }
        let has_turns = self.take_back_turns(shared, observer, now);

        // In this order, a backend that needs it either is seen here, or sees that it must wake it.
        board.looks_closely.store(false, SeqCst);
        if board.is_needed.swap(false, SeqCst) || has_paused || has_turns {
            self.needed_at = now;
        }
        let looks_closely = now - self.needed_at < DISTANT_LOOKS;
        board.looks_closely.store(looks_closely, SeqCst);
        now + if looks_closely { CLOSE_LOOKS } else { DISTANT_LOOKS }
    }

    /// Returns whether any process is paused.
    fn prod_the_due(
        &mut self,
        shared: &Shared,
        host: &impl Host,
        version: u64,
        now: Nanos,
    ) -> bool {
        let (mut has_paused, mut short_statement_at) = (false, 0);
        for ((process, seen), id) in shared.processes.iter().zip(&mut self.seen).zip(0..) {
            short_statement_at = process.short_statement_at.load(Relaxed).max(short_statement_at);
            has_paused |= process.activity.state() == State::Paused;
            let due = match process.since.load(Relaxed) {
                0 => continue,
                since if process.activity.statement.load(Relaxed) != since => {
                    since + FIRST_CHECKPOINT
                }
                _ if process.policy_version.load(Relaxed) != version => version as Nanos,
                _ => process.checkpoint_due.load(Relaxed),
            };
            if now >= due && (seen.prodded.0 != due || now - seen.prodded.1 >= SECOND) {
                seen.prodded = (due, now);
                host.prod(id);
            }
        }
        shared.fixed.watch.short_statement_at.store(short_statement_at, Relaxed);
        has_paused
    }

    /// Each that is woken finds out for itself whether it is needed.
    fn wake_the_needed(&mut self, shared: &Shared, observer: &impl Observer) {
        let wake_if_paused = |id: ProcessId| {
            // A leader that is not paused itself may have workers that wait for turns.
            if let Some(process) = shared.processes.get(id as usize)
                && (process.activity.state() == State::Paused || process.ticket().is_some())
            {
                process.is_needed.store(true, Relaxed);
                observer.prod(id);
            }
        };
        observer.for_each_blocker(wake_if_paused);
        let rare_waits = observer.rare_waits();
        shared.fixed.watch.has_rare_wait.store(rare_waits != 0, SeqCst);
        if std::mem::replace(&mut self.rare_waits, rare_waits) != rare_waits && rare_waits != 0 {
            (0..shared.processes.len() as ProcessId).for_each(wake_if_paused);
        }
    }

    /// From holders that sleep. Returns whether any process had a turn or waited for one.
    fn take_back_turns(&mut self, shared: &Shared, observer: &impl Observer, now: Nanos) -> bool {
        let (holders, has_waiters) = shared.with_turns(observer, &mut self.granted, now, |turns| {
            turns.grant();
            (turns.holders(), turns.has_waiters())
        });
        let mut sleepers = Vec::new();
        for &(id, weight) in &holders {
            let is_waking = shared.processes[id as usize].activity.state() == State::Paused;
            let mut sleeps = weight >= WHOLE_CPU / 4 && !is_waking && observer.is_waiting(id);
            let (cpu, read_at) = &mut self.seen[id as usize].cpu;
            if now - *read_at >= DISTANT_LOOKS {
                sleeps |= std::mem::replace(cpu, observer.cpu_of(id)) == *cpu;
                *read_at = now;
            }
            sleepers.extend(sleeps.then_some(id));
        }
        if !sleepers.is_empty() {
            shared.with_turns(observer, &mut self.granted, now, |turns| {
                sleepers.iter().for_each(|&id| turns.take_back(id));
            });
        }
        has_waiters || !holders.is_empty()
    }
}
