//! The life of a connection's statements, as a state machine.
//!
//! At most one statement is open at a time, and whatever runs meanwhile is nested in it. It comes in
//! through [`Connection::begin`] and goes out through [`Connection::finish`]. Each event is answered
//! with a [`Next`]; unless that is `Run` or an error, the caller obeys it and calls
//! [`Connection::wake`].

mod admission;
mod backend;
mod billing;
pub mod classifier;
mod current;
mod cursors;
mod dispatch;
pub mod meter;
mod parallel_worker;
mod pause;
mod planning;
mod running;
mod settlement;
pub mod usage_sampler;
mod waiting;

pub use admission::Start;
pub use backend::{Alarm, Backend, Fault};
pub use parallel_worker::ParallelWorker;
pub use settlement::End;

use crate::base::ids::{BudgetId, PortalId, ProcessId};
use crate::base::time::Nanos;
use crate::budgets::gate::{Account, Gate, Grant};
use crate::budgets::limits::Objection;
use crate::budgets::limits::refusal_delay::Streak;
use crate::decisions::Notice;
use crate::guards::{GuardSet, Needs, Stage};
use crate::layout::{Header, Shared};
use crate::measure::process::Process;
use crate::measure::resources::Use;
use crate::policy::Policy;
use crate::statement::classifier::Classifier;
use billing::Billing;
use current::Current;
use cursors::Cursors;
use meter::Elapsed;
use pause::Paused;
use running::Progress;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use waiting::Waiting;

#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(u8)]
pub enum Phase {
    Idle,
    /// Held to the `max_qps` of this budget.
    Delayed {
        since: Nanos,
        until: Nanos,
        budget: Option<BudgetId>,
    },
    Queued,
    /// Refused, and kept for `refusal_delay` before the client hears of it.
    Refused {
        until: Nanos,
        objection: Objection,
    },
    Planning,
    PausedInPlanning(Paused),
    Running,
    Paused(Paused),
}

impl Phase {
    #[inline(always)]
    pub fn stage(&self) -> Stage {
        match self {
            Self::Idle => Stage::Between,
            Self::Delayed { .. } | Self::Queued | Self::Refused { .. } => Stage::Admission,
            Self::Planning | Self::PausedInPlanning(_) => Stage::Planning,
            Self::Running | Self::Paused(_) => Stage::Running,
        }
    }

    pub fn has_checkpoints(&self) -> bool {
        matches!(self.stage(), Stage::Planning | Stage::Running)
    }

    fn pause(&mut self) -> Option<&mut Paused> {
        match self {
            Self::PausedInPlanning(pause) | Self::Paused(pause) => Some(pause),
            _ => None,
        }
    }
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

/// A connection's surroundings, apart so that they can be borrowed beside the rest of it.
struct Server<B> {
    backend: B,
    header: &'static Header,
    shared: &'static Shared,
    process: ProcessId,
    me: &'static Process,
    policy: Rc<Policy>,
    policy_version: u64,
}

impl<B: Backend> Server<B> {
    #[inline(always)]
    fn gate(&self) -> Gate<'_> {
        self.shared.budgets.gate(&self.policy, self.process)
    }

    #[inline(always)]
    fn has_newer_policy(&self) -> bool {
        self.header.policy_version.load(SeqCst) != self.policy_version
    }

    /// Charges what was just used and not reserved.
    fn charge(&self, account: &Account, used: Use, now: Nanos) {
        match self.has_newer_policy() {
            // By a rate that a reload has changed, a bucket's level would be far off.
            true => self.gate().settle(account, 0, used[account.measure.into()]),
            false => self.gate().charge(account, used, now),
        }
    }

    /// With nothing to govern, only a statement that was asked for a checkpoint gets more of them.
    fn update_ticking(&self, is_governed: bool) {
        let is_needed = self.policy.has_limits() || self.me.open_activity().is_some();
        self.backend.set_ticking(is_governed && self.policy.settings.enabled && is_needed);
    }
}

/// What every statement touches comes first, so that it fills few cache lines. The other `repr(C)`
/// types on that path are in such an order too.
#[repr(C)]
pub struct Connection<B: Backend, G> {
    server: Server<B>,
    /// The policy's `enabled`.
    is_enabled: bool,
    /// Statements are governed, and so the meter runs.
    is_governed: bool,
    needs: Needs,
    streak: Streak,
    /// The next statement's planning so far, and the analysis of its Parse message.
    preparing: Elapsed,
    /// The latest time that the clock is known to have shown.
    seen: Nanos,
    /// A statement whose plan costs this much may be long from its start. Below zero after a long one.
    long_plan_cost: f64,
    /// The query id of the last statement whose planning was long.
    long_planning: i64,
    phase: Phase,
    /// Once a statement has ended, its accounts stay here until the next begins.
    grant: Grant,
    cursors: Cursors,
    billing: Billing,
    current: Current<B::Source>,
    progress: Progress,
    /// Decided, and not yet told.
    notices: VecDeque<Notice>,
    waiting: Waiting,
    pub guards: G,
}

impl<B: Backend, G: GuardSet> Connection<B, G> {
    pub fn new(backend: B, guards: G, shared: &'static Shared, process: ProcessId) -> Self {
        let (now, me) = (backend.now(), &shared.processes[process as usize]);
        let (header, policy, policy_version) = (shared.header, Rc::default(), u64::MAX);
        Self {
            server: Server { backend, header, shared, process, me, policy, policy_version },
            is_enabled: false,
            is_governed: false,
            needs: Needs::default(),
            streak: Streak::default(),
            preparing: Elapsed::default(),
            seen: now,
            long_plan_cost: f64::INFINITY,
            long_planning: 0,
            phase: Phase::Idle,
            grant: Grant::default(),
            cursors: Cursors::default(),
            billing: Billing::new(process, now),
            current: Current::default(),
            progress: Progress::default(),
            notices: VecDeque::new(),
            waiting: Waiting::new(process, now),
            guards,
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
    pub fn classifier(&mut self) -> &mut Classifier {
        &mut self.current.classifier
    }

    #[inline]
    pub fn running_portal(&self) -> Option<PortalId> {
        (self.phase.stage() == Stage::Running).then_some(self.current.description.portal)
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
        if self.billing.is_owed {
            self.billing.charge_last_statement(&self.server, &self.grant);
        }
        if self.server.has_newer_policy() {
            self.take_up_policy();
        }
        let is_governed = self.is_enabled && !self.server.backend.bypass();
        if is_governed != self.is_governed {
            std::hint::cold_path();
            // What ran ungoverned is charged to nobody.
            self.billing.discard(&self.server);
            self.is_governed = is_governed;
            self.server.update_ticking(is_governed);
        }
        is_governed
    }

    #[cold]
    fn take_up_policy(&mut self) {
        let Server { backend, header, policy, policy_version, .. } = &mut self.server;
        let cpu_before = backend.cpu_clock();
        *policy_version = header.policy_version.load(SeqCst);
        *policy = backend.policy();
        self.current.classifier.follow(policy);
        self.waiting.throttle_windows.follow(policy);
        self.needs = Needs::default();
        self.guards.each(|guard| {
            let Needs { long_statements, every_finish } = guard.needs(policy);
            self.needs.long_statements |= long_statements;
            self.needs.every_finish |= every_finish;
        });
        self.long_plan_cost = if self.needs.long_statements { -1.0 } else { f64::INFINITY };
        self.is_enabled = policy.settings.enabled;
        // Reading a large policy is no statement's doing.
        self.billing.meter.leave_out(backend.cpu_clock() - cpu_before);
        self.server.update_ticking(self.is_governed);
    }

    /// After a fault: leaves the queue, and returns whatever the statement holds.
    #[cold]
    pub fn give_up(&mut self) {
        let now = self.server.backend.now();
        self.server.me.since.store(0, Relaxed);
        self.stop_checkpoints(now);
        (self.phase, self.progress) = (Phase::Idle, Progress::default());
        self.server.gate().stop_waiting(&mut self.waiting.attempt, now);
        self.server.gate().revoke(&mut self.grant);
    }

    pub fn exit(&mut self) {
        // The statement's portal may be gone by now, and its text with it.
        self.current.description.source = Default::default();
        self.abandon();
        self.billing.close(&self.server, &self.current);
        self.is_governed = false;
        self.server.update_ticking(false);
        self.server.me.is_waiting.store(false, Relaxed);
        self.guards.each(|guard| guard.at_exit(self.server.process));
    }
}
