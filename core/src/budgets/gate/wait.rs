//! What follows an objection: a probe, a place in a queue, or the refusal.

use super::{Gate, Grant, Request, Step};
use crate::base::ids::{BucketRef, BudgetId, ProcessId};
use crate::base::time::{MILLISECOND, Nanos};
use crate::budgets::limits::{Cause, Circumstance, Objection, server_share};
use crate::budgets::queue::{JoinFailure, Lack, QueueLimits, Rank};
use crate::measure::model::Cost;
use crate::policy::LiveBudget;

/// How often a waiter that blocks others asks for the place over the limit.
const OVERDRAFT_RETRY: Nanos = 20 * MILLISECOND;

/// Who cannot go on until a waiter does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Blocking {
    Nobody,
    Others,
    /// Among them is a statement that was let in over a limit.
    Overdraft,
}

#[derive(Clone, Copy, Debug)]
struct Place {
    bucket: BucketRef,
    budget: BudgetId,
    since: Nanos,
    lack: Lack,
    is_keyed: bool,
}

/// One statement's way through the gate, from one try to the next.
#[derive(Debug)]
pub struct Attempt {
    pub(super) rank: Rank,
    place: Option<Place>,
    /// In the queue that it came from, if it has had to come and go between queues.
    kept_place: Option<Place>,
    moves: u32,
    /// What to give back to its pattern if it claimed a probe and is refused after all.
    pub(super) probe: Option<Nanos>,
    /// The budget and threshold that it last saw exceeded.
    pub(super) held_by_health: Option<(BudgetId, u8)>,
    /// When the gradual release will next let somebody go.
    release_at: Option<Nanos>,
    /// Why it was last told to wait.
    pub objection: Option<Objection>,
    /// As of its last look.
    pub blocking: Blocking,
    /// What its buckets have been charged for its own planning.
    pub planning: Cost,
}

impl Attempt {
    #[inline]
    pub fn new(process: ProcessId, has_written: bool, now: Nanos) -> Self {
        Self {
            rank: Rank { read_only: !has_written, arrived: now, process },
            place: None,
            kept_place: None,
            moves: 0,
            probe: None,
            held_by_health: None,
            release_at: None,
            objection: None,
            blocking: Blocking::Nobody,
            planning: Cost::default(),
        }
    }

    pub fn arrived(&self) -> Nanos {
        self.rank.arrived
    }

    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.place.is_some() || self.kept_place.is_some()
    }

    pub(super) fn waits_for(&self, budget: BudgetId) -> bool {
        self.place.is_some_and(|place| place.budget == budget)
    }
}

impl Gate<'_> {
    /// Whether the statement should run over the limit, since others cannot go on until it has.
    pub(super) fn may_go_over(&self, budget: &LiveBudget, cause: Cause, attempt: &Attempt) -> bool {
        let is_writer = attempt.blocking != Blocking::Nobody && !attempt.rank.read_only;
        (is_writer && self.could_wait(budget, cause))
            // The slots may all be held by those that wait for its lock, which a refusal would not free.
            || (cause.lack() == Some(Lack::Slot) && self.shared.host.blocks_by_a_session_lock(self.process))
    }

    #[cold]
    #[inline(never)]
    pub(super) fn answer(
        &self,
        objection: Objection,
        request: Request<'_>,
        attempt: &mut Attempt,
        grant: &mut Grant,
        now: Nanos,
    ) -> Step {
        let request = &request;
        self.revoke(grant);
        if self.claim_probe(objection, request, attempt, now) {
            return match self.admit(request, attempt, grant, now) {
                Step::Refused(_) => Step::Refused(objection),
                step => step,
            };
        }
        attempt.objection = Some(objection);
        match self.queue_up(objection, request, attempt, now) {
            Ok(until) => Step::Wait { until },
            Err(circumstance) => {
                self.stop_waiting(attempt, now);
                let patterns = &self.shared.model.patterns;
                if let Some(since) = attempt.probe.take()
                    && let Some(pattern) = request.probe_as.and_then(|key| patterns.find(key))
                {
                    patterns.get(pattern).return_probe(since);
                }
                Step::Refused(objection.given(circumstance))
            }
        }
    }

    fn claim_probe(
        &self,
        objection: Objection,
        request: &Request<'_>,
        attempt: &mut Attempt,
        now: Nanos,
    ) -> bool {
        let interval = self.policy.settings.probe_interval;
        let budget = &self.policy.budgets[objection.budget];
        let due_to_estimate = objection.cause.limit_on_estimate(budget).is_some();
        let may_probe = due_to_estimate && interval > 0 && attempt.probe.is_none();
        let Some(key) = request.probe_as.filter(|_| may_probe) else {
            return false;
        };
        let patterns = &self.shared.model.patterns;
        let pattern = (patterns.find(key)).unwrap_or_else(|| patterns.insert(key, now));
        attempt.probe = patterns.get(pattern).refuse_or_probe(now, interval);
        attempt.probe.is_some()
    }

    /// Returns when to try again if nothing wakes the statement, or why it cannot wait.
    fn queue_up(
        &self,
        Objection { budget: position, cause, .. }: Objection,
        request: &Request<'_>,
        attempt: &mut Attempt,
        now: Nanos,
    ) -> Result<Nanos, Circumstance> {
        let budget = &self.policy.budgets[position];
        let (Some(lack), 1..) = (cause.lack(), budget.spec.max_wait) else {
            return Err(Circumstance::None);
        };
        if !self.could_wait(budget, cause) {
            return Err(Circumstance::CannotWait);
        }
        let waited = now - attempt.rank.arrived;
        if waited >= budget.spec.max_wait {
            return Err(Circumstance::WaitedOut(waited));
        }
        if let Cause::Unhealthy { threshold, .. } | Cause::Stale { threshold, .. } = cause {
            attempt.held_by_health = Some((budget.id, threshold));
            self.restart_release(budget);
        }

        let bucket =
            self.insert_bucket(request.claims, position, now).ok_or(Circumstance::QueueFull)?;
        match &mut attempt.place {
            Some(place) if place.bucket == bucket => {
                self.count_wait(*place, now);
                place.since = now;
                if std::mem::replace(&mut place.lack, lack) != lack {
                    self.shared.queue.note_lack(self.process, bucket, lack);
                    self.leave(attempt.kept_place.take());
                }
            }
            // What it lacks may have come just before it joined, with nobody there to wake.
            _ => {
                let (budget_id, is_keyed) = (budget.id, request.claims.key(position).is_some());
                let place = Place { bucket, budget: budget_id, since: now, lack, is_keyed };
                return self.move_to(place, budget, attempt).map(|()| now);
            }
        }

        let mut until = attempt.rank.arrived + budget.spec.max_wait;
        if attempt.blocking != Blocking::Nobody {
            if attempt.rank.read_only && !self.shared.host.blocks_by_a_session_lock(self.process) {
                return Err(Circumstance::BlockedOthers(waited));
            }
            until = until.min(now + OVERDRAFT_RETRY);
        }
        if let Cause::Share { estimate, debt } = cause
            && self.shared.queue.ahead_of(attempt.rank, bucket).is_none()
        {
            let fits_in = server_share::time_until_it_fits(budget, estimate, debt);
            until = until.min(now.saturating_add(fits_in));
        }
        Ok(attempt.release_at.take().map_or(until, |at| at.min(until)))
    }

    /// Two busy queues would hand a statement back and forth, each giving its slot away meanwhile. So from
    /// its second move it keeps its last place too. But it never holds up a queue for a key's own limits, or
    /// for anything slower than a slot.
    fn move_to(
        &self,
        place: Place,
        budget: &LiveBudget,
        attempt: &mut Attempt,
    ) -> Result<(), Circumstance> {
        let (old, now) = (attempt.place.take(), place.since);
        let mut room = QueueLimits {
            in_bucket: budget.spec.max_waiting.unwrap_or(u32::MAX),
            in_all: self.policy.settings.max_waiting,
        };
        let is_there = attempt.kept_place.take_if(|kept| kept.bucket == place.bucket).is_some();
        self.leave(attempt.kept_place.take());
        if let Some(old) = old {
            self.count_wait(old, now);
            attempt.moves += 1;
            room.in_all = u32::MAX;
            attempt.kept_place = Some(old)
                .filter(|_| attempt.moves > 1 && place.lack == Lack::Slot && !place.is_keyed);
            self.leave(Some(old).filter(|_| attempt.kept_place.is_none()));
        }
        if is_there {
            self.shared.queue.note_lack(self.process, place.bucket, place.lack);
        } else {
            match self.shared.queue.join(attempt.rank, place.bucket, place.lack, room) {
                Ok(()) => {}
                Err(JoinFailure::Evicted) => return Ok(()),
                Err(JoinFailure::Full) => return Err(Circumstance::QueueFull),
            }
        }
        attempt.place = Some(place);
        Ok(())
    }

    /// Leaves every queue that the statement is in.
    #[inline]
    pub fn stop_waiting(&self, attempt: &mut Attempt, now: Nanos) {
        if attempt.is_waiting() {
            self.leave_all(attempt, now);
        }
    }

    #[cold]
    fn leave_all(&self, attempt: &mut Attempt, now: Nanos) {
        if let Some(place) = attempt.place {
            self.count_wait(place, now);
        }
        self.leave(attempt.place.take());
        self.leave(attempt.kept_place.take());
    }

    fn leave(&self, place: Option<Place>) {
        if let Some(place) = place {
            self.shared.queue.leave(self.process, place.bucket);
        }
    }

    fn count_wait(&self, place: Place, now: Nanos) {
        self.shared.counters.count_wait(place.budget, now - place.since);
    }

    /// For a statement that nothing else holds back any more: is it its turn after a recovery?
    #[cold]
    pub(super) fn await_release(
        &self,
        request: &Request<'_>,
        attempt: &mut Attempt,
        now: Nanos,
    ) -> Result<(), Objection> {
        let Some((id, threshold)) = attempt.held_by_health else {
            return Ok(());
        };
        let mut positions = request.claims.enforced().map(|claim| claim.budget);
        if let Some(position) = positions.find(|&at| self.policy.budgets[at].id == id)
            && let budget = &self.policy.budgets[position]
            && now - attempt.rank.arrived < budget.spec.max_wait
            && attempt.blocking == Blocking::Nobody
            && let Err(at) = self.pass_release(budget, now)
        {
            attempt.release_at = Some(at);
            let (lack, waiting) = (Lack::Health(threshold), 1);
            return Err(Objection::new(position, Cause::Behind { lack, waiting }));
        }
        attempt.held_by_health = None;
        Ok(())
    }

    /// Notes that a waiter saw one of the budget's metrics over its threshold.
    pub fn restart_release(&self, budget: &LiveBudget) {
        self.shared.releases[budget.id.slot()].restart();
    }

    /// Lets one waiter go after a recovery, or says when to ask again.
    pub fn pass_release(&self, budget: &LiveBudget, now: Nanos) -> Result<(), Nanos> {
        if budget.thresholds.is_empty() {
            return Ok(());
        }
        self.shared.releases[budget.id.slot()].pass(now, self.policy.settings.sample_interval)
    }
}
