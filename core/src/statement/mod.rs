//! The life of a connection's statements, as a state machine.
//!
//! At most one statement is open at a time, and whatever runs meanwhile is nested in it. It comes in
//! through [`Connection::begin`] and goes out through [`Connection::finish`]. Each event is answered
//! with a [`Next`]; unless that is `Run` or an error, the caller obeys it and calls
//! [`Connection::wake`].

mod admission;
mod backend;
mod blocker;
pub mod classifier;
mod commit;
mod counters;
mod cursors;
mod description;
mod holding;
pub mod meter;
mod notice;
mod parallel_worker;
mod pause;
mod planning;
mod prefetch;
mod records;
mod running;
mod settlement;
mod step_aside;
mod turn;
pub mod usage_sampler;

pub use admission::Start;
pub use backend::{Backend, Fault};
pub use blocker::{Doing, Moment};
pub use description::{Description, Identity, PortalId, Source, Text};
pub use notice::{Notice, Severity, Verdict};
pub use parallel_worker::ParallelWorker;
pub use settlement::End;

use crate::config::Mode;
use crate::gate::{Account, Attempt, Gate, Grant};
use crate::guards::Guard;
use crate::limits::refusal_delay::Streak;
use crate::limits::{Objection, session_throttle};
use crate::model::Subject;
use crate::policy::{BudgetId, Policy};
use crate::resources::Use;
use crate::rules::{Facts, Table};
use crate::shared::process::Process;
use crate::shared::{ProcessId, Shared};
use crate::time::Nanos;
use admission::BlockingChecks;
use classifier::{Classifier, Session};
use commit::Unsettled;
use cursors::Cursors;
use meter::{Elapsed, Meter};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use usage_sampler::UsageSampler;

#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(u8)]
pub enum Phase {
    Idle,
    Planning,
    /// Held to the `max_qps` of this budget.
    Delayed {
        since: Nanos,
        until: Nanos,
        budget: Option<BudgetId>,
    },
    Queued,
    /// Refused, and kept for `refusal_delay` before it hears of it.
    Refused {
        until: Nanos,
        objection: Objection,
    },
    Running,
}

#[derive(Debug, PartialEq)]
#[must_use]
pub enum Next {
    Run,
    /// Sleep until woken, or until then.
    Sleep {
        until: Nanos,
    },
    Tell(Box<Notice>),
}

/// The statement that is open, or was last.
#[derive(Default)]
struct Statement<T> {
    description: Description<T>,
    subject: Subject,
    /// It moves on by the length of each pause.
    started: Nanos,
    /// The time that it had taken when it asked to start.
    before: Elapsed,
    /// If it turns out short, it may be measured in a batch.
    may_defer: bool,
    /// False for what a commit runs.
    may_pause: bool,
    /// The cursor that it opens or is a piece of.
    cursor: Option<PortalId>,
    /// For `EXECUTE`, the start of the text of its `PREPARE`.
    prepared_text: Vec<u8>,
}

/// What a gate is made of, apart so that it can be borrowed beside the rest of a connection.
struct Server<B> {
    backend: B,
    shared: &'static Shared<'static>,
    process: ProcessId,
    me: &'static Process,
    policy: Rc<Policy>,
    policy_version: u64,
}

impl<B: Backend> Server<B> {
    #[inline(always)]
    fn gate(&self) -> Gate<'_, B::Host> {
        let Self { backend, shared, process, policy, .. } = self;
        Gate { shared, policy, host: backend.host(), process: *process }
    }

    #[inline]
    fn has_newer_policy(&self) -> bool {
        self.backend.policy_version() != self.policy_version
    }

    /// Charges what was just used and not reserved.
    fn charge(&self, account: &Account, used: Use, now: Nanos) {
        match self.has_newer_policy() {
            // By a rate that a reload has changed, a bucket's level would be far off.
            true => self.gate().settle(account, 0, used[account.measure.into()]),
            false => self.gate().charge(account, used, now),
        }
    }
}

/// What every statement touches comes first, so that it fills few cache lines. The other `repr(C)`
/// types on that path are in such an order too.
#[repr(C)]
pub struct Connection<B: Backend> {
    server: Server<B>,
    /// The policy's `enabled`.
    is_enabled: bool,
    /// Statements are governed, and so the meter runs.
    is_governed: bool,
    /// Some statements take turns under this policy.
    has_turns: bool,
    streak: Streak,
    /// The next statement's planning so far, and the analysis of its Parse message.
    preparing: Elapsed,
    /// When the last statement ended.
    ended_at: Nanos,
    /// The latest time that the clock is known to have shown.
    seen: Nanos,
    /// A statement whose plan costs this much may be long from its start. Below zero after a long one.
    long_plan_cost: f64,
    /// The query id of the last statement whose planning was long.
    long_planning: i64,
    prefetch: prefetch::Prefetch,
    phase: Phase,
    statement: Statement<B::Source>,
    /// Once a statement has ended, its accounts stay here until the next begins.
    grant: Grant,
    meter: Meter,
    unsettled: Unsettled,
    cursors: Cursors,
    marks: counters::Marks,
    classifier: Classifier,
    progress: running::Progress,
    attempt: Attempt,
    blocking_checks: BlockingChecks,
    throttle_windows: session_throttle::Windows,
    usage: UsageSampler,
    blocker: blocker::Blocker,
    guard_event_at: Nanos,
    turn: turn::Turn,
}

impl<B: Backend> Connection<B> {
    pub fn new(backend: B, shared: &'static Shared<'static>, process: ProcessId) -> Self {
        let (now, me) = (backend.now(), &shared.processes[process as usize]);
        let (policy, policy_version) = (Rc::default(), u64::MAX);
        Self {
            server: Server { backend, shared, process, me, policy, policy_version },
            is_enabled: false,
            is_governed: false,
            phase: Phase::Idle,
            statement: Statement::default(),
            preparing: Elapsed::default(),
            ended_at: now,
            seen: now,
            attempt: Attempt::new(process, false, now),
            grant: Grant::default(),
            classifier: Classifier::default(),
            meter: Meter::new(now as u64 ^ u64::from(process) << 48),
            unsettled: Unsettled::default(),
            cursors: Cursors::default(),
            streak: Streak::default(),
            blocking_checks: BlockingChecks::default(),
            throttle_windows: session_throttle::Windows::default(),
            usage: UsageSampler::default(),
            blocker: Default::default(),
            marks: counters::Marks::default(),
            long_plan_cost: f64::INFINITY,
            long_planning: 0,
            prefetch: Default::default(),
            has_turns: false,
            guard_event_at: 0,
            progress: running::Progress::default(),
            turn: turn::Turn::default(),
        }
    }

    #[inline]
    pub fn phase(&self) -> &Phase {
        &self.phase
    }

    pub fn backend(&self) -> &B {
        &self.server.backend
    }

    pub fn grant(&self) -> &Grant {
        &self.grant
    }

    #[inline]
    pub fn running_portal(&self) -> Option<PortalId> {
        matches!(self.phase, Phase::Running).then_some(self.statement.description.portal)
    }

    /// Whether `enabled` is off, and nothing is left of a statement from before that.
    #[inline]
    pub fn is_switched_off(&self) -> bool {
        !self.is_governed
            && !self.is_enabled
            && !self.server.has_newer_policy()
            && matches!(self.phase, Phase::Idle)
    }

    /// Whether no statement is open, and the next is governed.
    #[inline(always)]
    pub fn governs_next(&mut self) -> bool {
        matches!(self.phase, Phase::Idle) && self.follow_settings()
    }

    /// Takes up the policy in force and `bypass`, and returns whether the next statement is governed.
    #[inline(always)]
    pub fn follow_settings(&mut self) -> bool {
        if self.unsettled.is_owed {
            self.charge_last_statement();
        }
        if self.server.has_newer_policy() {
            self.take_up_policy();
        }
        let is_governed = self.is_enabled && !self.server.backend.bypass();
        if is_governed != self.is_governed {
            self.set_governed(is_governed);
        }
        is_governed
    }

    /// What runs ungoverned is charged to nobody.
    #[cold]
    fn set_governed(&mut self, is_governed: bool) {
        self.discard_use();
        self.is_governed = is_governed;
        self.update_ticking();
    }

    /// With nothing to govern, only a statement that has been asked for a checkpoint gets more of them.
    fn update_ticking(&self) {
        let is_needed = self.server.policy.has_limits() || self.server.me.open_activity().is_some();
        self.server.backend.set_ticking(self.is_governed && self.is_enabled && is_needed);
    }

    #[cold]
    fn take_up_policy(&mut self) {
        let Server { backend, policy, policy_version, .. } = &mut self.server;
        let cpu_before = backend.cpu_clock();
        *policy_version = backend.policy_version();
        *policy = backend.policy();
        self.classifier.follow(policy);
        self.throttle_windows.follow(policy);
        self.has_turns = policy.settings.protect.mode(Guard::Cpu) != Mode::Off
            || policy.budgets.iter().any(|it| it.spec.implied_priority().is_some());
        self.long_plan_cost = if self.has_turns { -1.0 } else { f64::INFINITY };
        self.is_enabled = policy.settings.enabled;
        // Reading a large policy is no statement's doing.
        self.meter.leave_out(backend.cpu_clock() - cpu_before);
        self.update_ticking();
    }

    /// The one that it has taken up, which may not be the newest.
    pub fn policy(&self) -> &Rc<Policy> {
        &self.server.policy
    }

    pub fn session(&self) -> &Session {
        self.classifier.session()
    }

    pub fn change_session(&mut self, change: impl FnOnce(&mut Session)) {
        self.classifier.change_session(change);
    }

    pub fn set_tables(&mut self, tables: Rc<[Table]>) {
        self.classifier.set_tables(tables);
    }

    /// The facts of the statement that is open, or was last.
    fn facts(&mut self) -> &Facts {
        let Description { source, identity, .. } = &self.statement.description;
        self.classifier.facts(|| source.text(), *identity)
    }

    /// What rules and the model would see of another statement of this session.
    pub fn imagine(&self, description: &Description<B::Source>) -> (Facts, Subject) {
        let facts = self.classifier.facts_of(description.source.text(), description.identity);
        (facts, description.subject(self.classifier.session()))
    }

    /// After a fault: leaves the queue, and returns whatever the statement holds.
    #[cold]
    pub fn give_up(&mut self) {
        self.phase = Phase::Idle;
        self.server.me.since.store(0, Relaxed);
        self.stop_following(self.server.backend.now());
        self.progress = Default::default();
        let gate = self.server.gate();
        gate.stop_waiting(&mut self.attempt, self.server.backend.now());
        gate.revoke(&mut self.grant);
    }

    pub fn exit(&mut self) {
        // Its portal may be gone by now, and the text with it.
        self.statement.description.source = Default::default();
        self.abandon();
        self.set_governed(false);
        self.enter_remaining_usage();
        self.server.me.held_back.store(false, Relaxed);
        // The next connection in its place would be spared for it.
        self.expect_to_step_aside(false);
    }
}
