//! Takes a slot and debt from every budget of a statement, or from none.

use super::examine::{Occupancy, could_wait, fits};
use super::grant::keep_earliest;
use super::{
    Account, Attempt, Blocking, Cause, Circumstance, Cutoff, Gate, Grant, Hold, Needs, Objection,
    Request,
};
use crate::config::{Measure, Mode};
use crate::policy::{BudgetId, LiveBudget};
use crate::rules::{Match, Matches};
use crate::shared::Host;
use crate::shared::bucket::EntryFailure;
use crate::shared::bucket_table::BucketRef;
use crate::time::Nanos;

#[derive(Debug, PartialEq)]
pub enum Step {
    Admitted,
    Refused(Objection),
    /// Sleep until woken or until then, and try again.
    Wait {
        until: Nanos,
    },
}

/// The terms on which one budget is asked.
#[derive(Clone, Copy)]
struct Terms {
    needs: Needs,
    /// Lack of a slot, capacity or health does not stop it.
    over_limit: bool,
}

impl Terms {
    fn within_limits(needs: Needs) -> Self {
        let over_limit = false;
        Self { needs, over_limit }
    }

    fn over_limit(needs: Needs) -> Self {
        let over_limit = true;
        Self { needs, over_limit }
    }
}

/// A budget that would let the statement in.
struct Examined {
    bucket: Option<BucketRef>,
    needs: Needs,
    /// What it lacks, if it goes in only because other backends are blocked on it.
    overruled: Option<Cause>,
}

impl<H: Host> Gate<'_, H> {
    /// One try. Once it is admitted or refused, the statement is in no queue.
    #[inline]
    pub fn admit(
        &self,
        request: &Request<'_>,
        attempt: &mut Attempt,
        grant: &mut Grant,
        now: Nanos,
    ) -> Step {
        grant.clear();
        match self.take_all(request, attempt, grant, now) {
            Ok(()) => {
                grant.estimate = request.needs.estimate;
                self.stop_waiting(attempt, now);
                self.count_admission(grant);
                Step::Admitted
            }
            Err(objection) => {
                self.revoke(grant);
                self.answer(objection, request, attempt, grant, now)
            }
        }
    }

    /// For a later piece of a cursor or portal: it holds slots and is charged, but is never refused.
    /// It takes nothing from the budgets that `warned` about its first piece.
    pub fn resume(&self, matches: &Matches, warned: &[BudgetId], grant: &mut Grant, now: Nanos) {
        grant.clear();
        let terms = Terms::over_limit(Needs::default());
        for matched in matches.iter() {
            let budget = self.budget(&matched);
            if warned.contains(&budget.id) && !self.is_enforced(&matched) {
                grant.holds.push(empty_hold(budget));
            } else {
                let bucket = self.shared.buckets.find(budget.id, matched.key);
                let _never_refused = self.take(&matched, bucket, terms, grant, now);
            }
            self.note_cancel_after(&matched, grant);
        }
    }

    fn budget(&self, matched: &Match<'_>) -> &LiveBudget {
        &self.policy.budgets[matched.budget]
    }

    fn is_enforced(&self, matched: &Match<'_>) -> bool {
        self.budget(matched).spec.mode == Mode::Enforce
    }

    #[inline]
    fn take_all(
        &self,
        request: &Request<'_>,
        attempt: &mut Attempt,
        grant: &mut Grant,
        now: Nanos,
    ) -> Result<(), Objection> {
        // Looking first keeps a doomed statement from holding, even briefly, what others need.
        if request.matches.len() > 1 || attempt.held_by_health.is_some() {
            self.examine_all(request, attempt, now)?;
            self.await_release(request, attempt, now)?;
        }
        for matched in request.matches.iter().filter(|it| self.is_enforced(it)) {
            let object = |cause: Cause| Objection::new(matched.budget, cause);
            let Examined { bucket, needs, overruled } =
                (self.examine_one(&matched, request, attempt, now)).map_err(object)?;
            let taken = match overruled {
                None => self.take(&matched, bucket, Terms::within_limits(needs), grant, now),
                Some(cause) => self.overdraw(&matched, needs, attempt, grant, now).ok_or(cause),
            };
            taken.map_err(object)?;
            self.note_cancel_after(&matched, grant);
            if attempt.probe.is_some() {
                self.note_probe_limit(&matched, request, grant);
            }
        }
        // A probe reserves the limit, which a warning would present as its estimate.
        if grant.is_probe {
            grant.warnings.clear();
        }
        for matched in request.matches.iter().filter(|it| !self.is_enforced(it)) {
            self.take_or_warn(&matched, request.needs, grant, now);
            self.note_cancel_after(&matched, grant);
        }
        Ok(())
    }

    /// Of several objections, one that refuses comes before one that could be waited for.
    fn examine_all(
        &self,
        request: &Request<'_>,
        attempt: &Attempt,
        now: Nanos,
    ) -> Result<(), Objection> {
        let mut to_wait_for: Option<Objection> = None;
        for matched in request.matches.iter().filter(|it| self.is_enforced(it)) {
            let Err(cause) = self.examine_one(&matched, request, attempt, now) else {
                continue;
            };
            let (budget, objection) =
                (self.budget(&matched), Objection::new(matched.budget, cause));
            if !could_wait(budget, cause, &request.needs) {
                return Err(objection);
            }
            // It stays in the queue where it is while that one still objects.
            if to_wait_for.is_none() || attempt.waits_for(budget.id) {
                to_wait_for = Some(objection);
            }
        }
        to_wait_for.map_or(Ok(()), Err)
    }

    #[inline]
    fn examine_one(
        &self,
        matched: &Match<'_>,
        request: &Request<'_>,
        attempt: &Attempt,
        now: Nanos,
    ) -> Result<Examined, Cause> {
        let budget = self.budget(matched);
        let mut needs = request.needs;
        if let Some(limit) = attempt.probe.and_then(|_| limit_on_estimates(budget)) {
            needs.estimate.cpu = needs.estimate.cpu.min(limit);
            needs.estimate.wall = needs.estimate.wall.min(limit);
        }
        let bucket = self.shared.buckets.find(budget.id, matched.key);
        let occupancy = self.occupancy(budget, bucket, now);
        let verdict = self.examine(budget, &needs, occupancy, now).and_then(|()| {
            let waiting = if budget.spec.max_wait > 0 { occupancy.waiting } else { 0 };
            self.check_turn(attempt.rank, bucket, waiting)
        });
        match verdict {
            Err(cause) if !(attempt.may_go_over_limit() && could_wait(budget, cause, &needs)) => {
                Err(cause)
            }
            _ => Ok(Examined { bucket, needs, overruled: verdict.err() }),
        }
    }

    /// Takes the bucket's one place over the limit, unless another statement has it. Whoever blocks a
    /// statement that is over a limit takes it from a holder that is stuck, or neither could go on.
    #[cold]
    fn overdraw(
        &self,
        matched: &Match<'_>,
        needs: Needs,
        attempt: &Attempt,
        grant: &mut Grant,
        now: Nanos,
    ) -> Option<()> {
        let found = self.insert_bucket(matched, now)?;
        let bucket = self.shared.buckets.get(found);
        let is_stuck =
            |holder| attempt.blocking == Blocking::Overdraft && self.host.waits_for_a_lock(holder);
        bucket.take_overdraft(self.process, is_stuck).then_some(())?;
        let _never_refused = self.take(matched, Some(found), Terms::over_limit(needs), grant, now);
        match grant.holds.last_mut() {
            Some(hold) if hold.slot == Some(found) => {
                hold.overdraft = true;
                self.host.note_overdraft(self.process, true);
            }
            _ => bucket.free_overdraft(self.process),
        }
        Some(())
    }

    /// Leaves the bucket as a refusal would have, if `enforce` would not have run the statement.
    fn take_or_warn(&self, matched: &Match<'_>, needs: Needs, grant: &mut Grant, now: Nanos) {
        let budget = self.budget(matched);
        let bucket = self.shared.buckets.find(budget.id, matched.key);
        let verdict = (self.examine(budget, &needs, self.occupancy(budget, bucket, now), now))
            .and_then(|()| self.take(matched, bucket, Terms::within_limits(needs), grant, now));
        if let Err(cause) = verdict {
            grant.warnings.push(Objection::new(matched.budget, cause));
            let mut hold = empty_hold(budget);
            hold.account.warned = true;
            grant.holds.push(hold);
        }
    }

    /// Adds a hold to the grant, or takes nothing.
    #[inline]
    fn take(
        &self,
        matched: &Match<'_>,
        found: Option<BucketRef>,
        terms: Terms,
        grant: &mut Grant,
        now: Nanos,
    ) -> Result<(), Cause> {
        let budget = self.budget(matched);
        let limit = budget.spec.max_concurrency.filter(|_| !terms.over_limit);
        let mut hold = empty_hold(budget);
        let Some((slot, running)) = self.take_slot(matched, found, limit, now)? else {
            grant.holds.push(hold);
            return Ok(());
        };
        let bucket = self.shared.buckets.get(slot);
        let estimate = terms.needs.estimate.by(budget.spec.measure);
        let mut debt = 0;
        if budget.burst.is_some() {
            hold.account.era = bucket.era();
            let fits = |debt: Nanos| terms.over_limit || fits(budget, estimate, debt);
            debt = bucket.add_debt(estimate, &budget.drain, now, fits).map_err(|debt| {
                self.free_slot(slot);
                Cause::Share { estimate, debt }
            })?;
            hold.account.debtor = Some(slot);
            hold.reserved = estimate;
        }
        hold.slot = Some(slot);
        grant.holds.push(hold);

        if let Some(percent) = budget.spec.warning_threshold
            && self.is_enforced(matched)
            && !terms.over_limit
        {
            let waiting = 0;
            let occupancy = Occupancy { running, waiting, debt };
            let near = self.first_near(budget, percent, estimate, occupancy, now);
            let objection = near.map(|cause| Objection::new(matched.budget, cause));
            (grant.warnings).extend(objection.map(|it| it.given(Circumstance::Near)));
        }
        Ok(())
    }

    /// `None` if the table has no room for the bucket, in which case the statement goes free.
    #[inline]
    fn take_slot(
        &self,
        matched: &Match<'_>,
        mut found: Option<BucketRef>,
        limit: Option<u32>,
        now: Nanos,
    ) -> Result<Option<(BucketRef, u32)>, Cause> {
        // Each further round needs another process to evict this very bucket in between.
        for _ in 0..8 {
            let Some(bucket) = found.take().or_else(|| self.insert_bucket(matched, now)) else {
                break;
            };
            match self.shared.buckets.take_slot(bucket, limit.unwrap_or(u32::MAX)) {
                Ok(running) => return Ok(Some((bucket, running))),
                Err(EntryFailure::Full { running }) => return Err(Cause::Concurrency { running }),
                Err(EntryFailure::Evicted) => {}
            }
        }
        Ok(None)
    }

    pub(super) fn insert_bucket(&self, matched: &Match<'_>, now: Nanos) -> Option<BucketRef> {
        let id = self.budget(matched).id;
        (self.shared.buckets).insert(id, matched.key, self.policy, now, self.host)
    }

    #[inline]
    fn note_cancel_after(&self, matched: &Match<'_>, grant: &mut Grant) {
        let after = self.budget(matched).spec.cancel_after;
        if after == 0 {
            return;
        }
        let objection = Objection::new(matched.budget, Cause::CancelAfter { ran: after });
        let cutoff = Cutoff { after, objection };
        if self.is_enforced(matched) {
            grant.cut_off(Measure::Wall, cutoff);
        } else {
            keep_earliest(&mut grant.warn_after, cutoff);
        }
    }

    #[cold]
    fn note_probe_limit(&self, matched: &Match<'_>, request: &Request<'_>, grant: &mut Grant) {
        let budget = self.budget(matched);
        let estimate = request.needs.estimate.by(budget.spec.measure);
        grant.is_probe = true;
        if let Some(after) = limit_on_estimates(budget).filter(|&limit| estimate > limit) {
            let cause = match budget.spec.per_query_limit {
                Some(limit) if estimate > limit => Cause::PerQueryLimit { estimate },
                _ => Cause::NeverFits { estimate },
            };
            let objection = Objection::new(matched.budget, cause).given(Circumstance::Probed);
            grant.cut_off(budget.spec.measure, Cutoff { after, objection });
        }
    }
}

fn empty_hold(budget: &LiveBudget) -> Hold {
    let account = Account {
        budget: budget.id,
        measure: budget.spec.measure,
        debtor: None,
        era: 0,
        warned: false,
    };
    Hold { account, reserved: 0, slot: None, overdraft: false }
}

/// The highest estimate that the budget could ever admit.
fn limit_on_estimates(budget: &LiveBudget) -> Option<Nanos> {
    let limits = [budget.spec.per_query_limit, budget.spec.burst_limit];
    limits.into_iter().flatten().min()
}
