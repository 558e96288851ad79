//! The `migrations` guard: stops DDL that keeps queries waiting and cannot step aside. On a standby, it
//! stops the statements that keep replayed DDL waiting, and with it the queries behind that.

pub mod stalls;
mod timing;
mod words;

use super::{Client, Guard, Question, Stage, Tick};
use crate::base::ids::ProcessId;
use crate::base::memory::SharedMemory;
use crate::base::time::{MILLISECOND, Nanos, SECOND};
use crate::decisions::Verb;
use crate::measure::lock_waits::{LockSource, OwnLockState, StepAsideState};
use crate::policy::GuardName;
use crate::policy::config::Mode;
use std::sync::atomic::Ordering::Relaxed;
use timing::{StallExchange, StallTimer, runs_a_query};
use words::OverdueStall;

/// The time that a client gets to send its next statement, or to roll back after a stop.
const GRACE: Nanos = 200 * MILLISECOND;

/// What the guard needs to know of its own backend.
pub trait DdlSession: LockSource {
    /// The session's `migration_timeout`. Zero is never.
    fn timeout(&self) -> Nanos;
    /// Makes DDL that is willing to step aside do so now.
    fn urge_to_step_aside(&self);
    /// How to make the change of the latest DDL without blocking.
    fn safe_form(&self) -> Option<&'static str>;
    /// A second deployer waits for such a table by design.
    fn is_table_of_a_migration_tool(&self, table: u32) -> bool;
}

#[derive(Clone)]
pub struct MigrationsGuard {
    session: &'static dyn DdlSession,
    exchanges: &'static [StallExchange],
    timer: StallTimer,
    /// When this transaction was stopped, or in warn mode would have been.
    stopped_at: Option<Nanos>,
    /// A stop that found no running statement, and when that was.
    pending: Option<(Box<OverdueStall>, Nanos)>,
}

impl MigrationsGuard {
    pub fn new(memory: &mut impl SharedMemory, session: &'static dyn DdlSession) -> Self {
        let (exchanges, timer) = (memory.for_each_process(), StallTimer::default());
        Self { session, exchanges, timer, stopped_at: None, pending: None }
    }

    /// For wherever an error can be raised at once: at admission, and in a wait for a lock.
    pub fn carry_out_pending_stop(&mut self, client: &mut Client) {
        if let Some((overdue, _)) = self.pending.take().filter(|(_, at)| client.now - at < GRACE)
            && client.is_guarded
            && !is_in_a_commit(client, &self.session.own_state())
        {
            self.act(client, &overdue, Verb::Stop);
        }
    }

    fn act(&mut self, client: &mut Client, overdue: &OverdueStall, verb: Verb) {
        overdue.report_harm(client, verb);
        client.decide(overdue.decision(verb));
        self.stopped_at = Some(client.now);
    }

    /// Returns the length of the stall at which the watch should ask again.
    fn answer_as_culprit(
        &mut self,
        client: &mut Client,
        question: &Question,
        own: &OwnLockState,
        lasted: Nanos,
    ) -> Nanos {
        let mode = question.policy.settings.protect.mode(GuardName::Migrations);
        let (timeout, soon, later) = (self.session.timeout(), lasted, lasted + SECOND);
        match () {
            () if question.has_bypass => return Nanos::MAX,
            () if !client.is_guarded || mode == Mode::Off || timeout == 0 => return later,
            () if lasted < timeout => return timeout.min(later),
            () if own.step_aside == StepAsideState::Willing => {
                if mode == Mode::Enforce {
                    self.session.urge_to_step_aside();
                }
                return soon;
            }
            () => {}
        }
        let Some(overdue) = self.confirm(client, own, lasted, mode) else { return soon };
        let is_idle = question.idle_for.is_some_and(|idle| idle >= GRACE);
        let has_kept_locks = self.stopped_at.is_some_and(|at| client.now - at >= GRACE);
        let is_open = matches!(client.stage, Stage::Planning | Stage::Running);
        // Such a session is a backup, or has said that it must stay idle.
        let is_spared = own.has_turned_idle_timeout_off
            && (overdue.stall.is_of_replay() || is_idle || has_kept_locks);
        let verb = if is_idle { Verb::Close } else { Verb::Stop };
        match () {
            () if is_spared => overdue.report_harm(client, Verb::Report),
            () if mode == Mode::Warn && self.stopped_at.is_some() => {
                overdue.report_harm(client, verb)
            }
            () if is_in_a_commit(client, own) => return soon,
            () if mode == Mode::Warn => self.act(client, &overdue, verb),
            () if has_kept_locks && (is_open || question.idle_for.is_some()) => {
                self.act(client, &overdue, Verb::Close);
            }
            () if self.stopped_at.is_some() => {}
            () if is_idle || (is_open && client.has_had_checkpoint) => {
                self.act(client, &overdue, verb)
            }
            () => self.pending = Some((Box::new(overdue), client.now)),
        }
        if is_spared || mode == Mode::Warn { later } else { soon }
    }

    /// `None` unless a fresh look at the locks shows that stopping this transaction would help.
    fn confirm(
        &self,
        client: &Client,
        own: &OwnLockState,
        lasted: Nanos,
        mode: Mode,
    ) -> Option<OverdueStall> {
        let waits = self.session.waits(0);
        let stalls = stalls::find(&waits, client.shared.host.is_standby(), |lock, waiter| {
            runs_a_query(self.exchanges, waiter) != Some(false)
                && !self.session.is_table_of_a_migration_tool(lock.table)
        });
        let is_mine = |it: &stalls::Stall| it.culprit.process == client.process;
        let stall = stalls.into_iter().find(is_mine).filter(|it| it.would_stopping_help)?;
        let runs_ddl =
            client.stage == Stage::Running && !own.runs_a_query(Some(client.facts.command));
        Some(OverdueStall {
            stall,
            lasted,
            timeout: self.session.timeout(),
            mode,
            blockers: waits.position_of(client.process, |_| 0).blockers,
            safe_form: self.session.safe_form().filter(|_| runs_ddl),
        })
    }
}

/// A trigger that fires while no statement runs was deferred to the commit.
fn is_in_a_commit(client: &Client, own: &OwnLockState) -> bool {
    own.is_committing
        || if client.stage == Stage::Running { !client.may_stop } else { own.is_in_a_trigger }
}

impl Guard for MigrationsGuard {
    fn at_admission(&mut self, client: &mut Client) {
        self.carry_out_pending_stop(client);
    }

    #[inline]
    fn at_transaction_end(&mut self, _: ProcessId) {
        if self.stopped_at.is_some() || self.pending.is_some() {
            (self.stopped_at, self.pending) = (None, None);
        }
    }

    fn when_asked(&mut self, client: &mut Client, question: &Question) {
        let (own, exchange) = (self.session.own_state(), &self.exchanges[client.process as usize]);
        let command = (client.stage == Stage::Running).then_some(client.facts.command);
        exchange.answer_as_waiter(&own.session, own.runs_a_query(command));
        if let Some(lasted) = exchange.lasted.take(own.session.transaction) {
            self.pending = None;
            let ask_at = self.answer_as_culprit(client, question, &own, lasted);
            exchange.ask_at.set(own.session.transaction, ask_at);
            exchange.needs_admission.store(self.pending.is_some(), Relaxed);
        }
    }

    fn at_exit(&mut self, process: ProcessId) {
        self.exchanges[process as usize].ask_at.take(0);
    }

    fn on_tick(&mut self, tick: &mut Tick) {
        self.timer.on_tick(tick, self.session, self.exchanges);
    }
}
