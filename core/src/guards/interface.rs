//! What a guard can see and do. docs/contributing.md says how to add one.

use crate::base::ids::{BudgetId, ProcessId};
use crate::base::time::Nanos;
use crate::budgets::gate::Claims;
use crate::decisions::{Decision, Level};
use crate::layout::Shared;
use crate::measure::model::Subject;
use crate::measure::process::Process;
use crate::measure::resources::Use;
use crate::policy::config::Mode;
use crate::policy::rules::{Facts, Matches};
use crate::policy::{GuardName, Policy};
use std::borrow::Cow;
use std::cell::LazyCell;

/// The postmaster makes each guard once, with its shared memory. Every process then has its own copy,
/// so a guard's plain fields belong to one process. Each method does nothing by default, and is called
/// whatever the guard's mode. None may sleep, or raise an error in Postgres.
#[allow(unused_variables)]
pub trait Guard {
    /// Which of the costlier calls the guard needs under this policy.
    fn needs(&self, policy: &Policy) -> Needs {
        Needs::default()
    }

    /// The client has logged in, or has changed its role, application name or tags.
    fn at_session_change(&mut self, process: ProcessId, facts: &Facts) {}

    /// A statement is about to ask its budgets. Called only if `Claims::is_unusual`, or while some
    /// guard's alert is on (`Header::set_alert`). A refusal here costs the statement nothing.
    fn at_admission(&mut self, client: &mut Client) {}

    /// Called every 2 ms of CPU in a statement that lasts, twice a second while it sleeps, after each
    /// sleep of a pause, and when another process prods it.
    fn at_checkpoint(&mut self, client: &mut Client, pausing: &mut Pausing) {}

    /// A statement that has had a checkpoint has ended, or its planning has. It may have failed.
    fn after_checkpoints(&mut self, shared: &Shared, process: ProcessId) {}

    /// Called for every statement if the guard `needs` it, so it must cost next to nothing.
    fn at_finish(&mut self, finished: &Finished) {}

    /// Called for every transaction, so it must cost next to nothing.
    fn at_transaction_end(&mut self, process: ProcessId) {}

    /// Another process has called `Process::ask` and prodded this one, which may be idle.
    fn when_asked(&mut self, client: &mut Client, question: &Question) {}

    /// The connection is closing. The next one in its slot must find nothing of it.
    fn at_exit(&mut self, process: ProcessId) {}

    /// Takes the place of the calls above in a parallel worker.
    fn in_worker(&mut self, worker: &Worker, pausing: &mut Pausing) {}

    /// Called in the sampler, every 5 to 100 ms. Paused statements depend on these calls being
    /// punctual, so it must do nothing slow, such as listing a directory.
    fn on_tick(&mut self, tick: &mut Tick) {}
}

/// The guards of a process. `each` is inlined, so the calls through it are static.
pub trait GuardSet {
    fn each(&mut self, visit: impl FnMut(&mut dyn Guard));
}

impl<G: Guard> GuardSet for G {
    #[inline(always)]
    fn each(&mut self, mut visit: impl FnMut(&mut dyn Guard)) {
        visit(self);
    }
}

#[derive(Clone, Copy, Default)]
pub struct Needs {
    /// A statement that is expected to be long starts with a checkpoint.
    pub long_statements: bool,
    /// `at_finish` is called.
    pub every_finish: bool,
}

/// What a connection is doing, as far as the extension knows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    /// No statement is open. The connection may be idle, parsing or committing.
    Between,
    Planning,
    /// The statement is being admitted, or waits for that.
    Admission,
    /// Also while it is paused.
    Running,
}

/// A connection and its statement: the open one, or else the last.
pub struct Client<'a> {
    pub shared: &'static Shared,
    pub policy: &'a Policy,
    pub process: ProcessId,
    pub me: &'static Process,
    pub now: Nanos,
    pub stage: Stage,
    pub facts: &'a Facts,
    pub claims: &'a Claims,
    /// The statement's pattern and plan cost.
    pub subject: &'a Subject,
    /// False under `bypass`, and for a statement that is exempt from all budgets.
    pub is_guarded: bool,
    /// What the statement and its workers have used, as of this checkpoint.
    pub used: Use,
    /// How long the statement has been paused.
    pub paused: Nanos,
    /// When the connection's last statement ended.
    pub last_ended_at: Nanos,
    /// The statement has had a checkpoint. A younger one might end before a stop reached it.
    pub has_had_checkpoint: bool,
    /// This checkpoint comes before the statement has done anything.
    pub is_starting: bool,
    pub is_expected_to_be_long: bool,
    /// False for what a commit runs.
    pub may_stop: bool,
    /// The statement opens a cursor, or is a piece of one.
    pub is_cursor: bool,
    /// The statement has a warning already, which the client hears when it ends.
    pub has_warning: bool,
    /// A stop is on its way.
    pub is_stopped: bool,
    pub(crate) decisions: Vec<Decision>,
    pub(crate) stop_order: Option<StopOrder>,
}

pub(crate) enum StopOrder {
    Repeat,
    Withdraw,
}

impl Client<'_> {
    pub fn mode(&self, guard: GuardName) -> Mode {
        if self.is_guarded { self.policy.settings.protect.mode(guard) } else { Mode::Off }
    }

    /// Records the decision, and carries it out if it fails the statement or closes the connection.
    pub fn decide(&mut self, decision: Decision) {
        self.is_stopped |= decision.level() >= Some(Level::Error);
        self.has_warning |= decision.level() == Some(Level::Warning);
        self.decisions.push(decision);
    }

    /// Lets a statement go on that caught its stop and gives no more cause for it.
    pub fn withdraw_stop(&mut self) {
        (self.stop_order, self.is_stopped) = (Some(StopOrder::Withdraw), false);
    }

    /// Cancels once more a statement that has caught its stop.
    pub fn repeat_stop(&mut self) {
        self.stop_order = Some(StopOrder::Repeat);
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pause {
    /// The next checkpoint comes then, or sooner if the process is woken.
    pub until: Nanos,
    /// For `activity`: the limit or guard.
    pub reason: Cow<'static, str>,
    /// The budget whose pause this is, if it is not a guard's.
    pub budget: Option<BudgetId>,
    /// The statement's parallel workers pause with it.
    pub includes_workers: bool,
}

/// Whether a checkpoint pauses. Budgets ask first, and then each guard in turn; the first pause wins.
pub struct Pausing<'a> {
    /// False where a pause would be unsafe.
    pub may_pause: bool,
    wanted: Option<Pause>,
    /// The watch has seen another process wait for this one.
    is_suspected: bool,
    is_needed: LazyCell<bool, &'a dyn Fn() -> bool>,
}

impl<'a> Pausing<'a> {
    pub(crate) fn new(
        may_pause: bool,
        is_suspected: bool,
        is_needed: &'a dyn Fn() -> bool,
    ) -> Self {
        Self { may_pause, wanted: None, is_suspected, is_needed: LazyCell::new(is_needed) }
    }

    pub(crate) fn granted(self) -> Option<Pause> {
        if self.is_needed() { None } else { self.wanted }
    }

    pub fn ask_for(&mut self, pause: Pause) {
        if self.may_pause {
            self.wanted.get_or_insert(pause);
        }
    }

    pub fn is_wanted(&self) -> bool {
        self.wanted.is_some()
    }

    /// For a guard that knows that others suffer until this statement ends. Then it does not pause.
    pub fn declare_needed(&mut self) {
        self.is_suspected = true;
        self.is_needed = LazyCell::new(&|| true);
    }

    /// Whether another process cannot go on until this one does. Then it does not pause.
    pub fn is_needed(&self) -> bool {
        (self.is_wanted() || self.is_suspected) && *self.is_needed
    }
}

/// A statement that has just ended.
pub struct Finished<'a> {
    pub shared: &'static Shared,
    pub subject: &'a Subject,
    /// Planning and execution, without queues and pauses.
    pub wall: Nanos,
    /// With them.
    pub total: Nanos,
    /// `None` for a cheap statement, whose CPU is not measured alone.
    pub cpu: Option<Nanos>,
    pub has_failed: bool,
    pub now: Nanos,
}

/// What a connection belongs to at the moment when it is asked.
pub struct Question<'a> {
    /// The newest policy, which a statement may not have taken up yet.
    pub policy: &'a Policy,
    pub policy_version: u64,
    /// The connection takes up that policy by this question, or has yet to.
    pub is_policy_new: bool,
    /// The budgets, under that policy, of the statement that is open or was last.
    pub matches: &'a Matches,
    /// The statement is not fully known yet, so `matches` may be wrong.
    pub is_guess: bool,
    /// `None` unless the connection is idle in a transaction.
    pub idle_for: Option<Nanos>,
    pub has_bypass: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WorkerStage {
    Start,
    Checkpoint,
    Finish,
}

pub struct Worker<'a> {
    pub shared: &'static Shared,
    pub policy: &'a Policy,
    pub process: ProcessId,
    pub leader: ProcessId,
    pub stage: WorkerStage,
    /// The CPU that this worker has used.
    pub cpu: Nanos,
    pub now: Nanos,
}

/// One look by the watch.
pub struct Tick<'a> {
    pub shared: &'static Shared,
    pub policy: &'a Policy,
    pub policy_version: u64,
    pub now: Nanos,
    pub(crate) next: Nanos,
    pub(crate) wants_close_looks: bool,
}

impl Tick<'_> {
    /// Asks for the next tick no later than this.
    pub fn again_by(&mut self, time: Nanos) {
        self.next = self.next.min(time);
    }

    /// Asks for a tick every 5 ms, for a while.
    pub fn look_closely(&mut self) {
        self.wants_close_looks = true;
    }

    /// Has a connection call `when_asked`.
    pub fn ask(&self, process: ProcessId) {
        if let Some(other) = self.shared.processes.get(process as usize) {
            other.ask();
            self.shared.host.prod(process);
        }
    }
}
