//! Examines a statement, and takes a slot and debt from every one of its budgets, or from none.

use super::claims::{Claim, Passed};
use super::take::{Heed, Shortage};
use super::{Attempt, Blocking, Claims, Cutoff, Gate, Grant, Hold, Request};
use crate::base::ids::{BucketRef, BudgetId};
use crate::base::time::Nanos;
use crate::budgets::limits::{Cause, Circumstance, Objection};
use crate::policy::LiveBudget;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Debug, PartialEq)]
pub enum Step {
    Admitted,
    Refused(Objection),
    /// Sleep until woken or until then, and try again.
    Wait {
        until: Nanos,
    },
}

/// What a statement asks of one budget.
#[derive(Clone, Copy)]
struct Terms<'a> {
    claims: &'a Claims,
    claim: &'a Claim,
    budget: &'a LiveBudget,
    bucket: Option<BucketRef>,
    estimate: Nanos,
    /// The part of the debt that is the statement's own planning, and so is not held against it.
    own_debt: Nanos,
    now: Nanos,
}

impl Gate<'_> {
    /// One try, with an empty grant. Once it is admitted or refused, the statement is in no queue.
    #[inline(never)]
    pub fn admit(
        &self,
        request: &Request<'_>,
        attempt: &mut Attempt,
        grant: &mut Grant,
        now: Nanos,
    ) -> Step {
        match self.take_all(request, attempt, grant, now) {
            Ok(()) => {
                self.stop_waiting(attempt, now);
                self.count_admission(grant);
                Step::Admitted
            }
            Err(objection) => self.answer(objection, *request, attempt, grant, now),
        }
    }

    /// Gives slots to a statement that is past refusing, such as a later piece of a cursor. It takes
    /// nothing from the budgets that `warned` about it.
    pub fn resume(&self, claims: &Claims, warned: &[BudgetId], grant: &mut Grant, now: Nanos) {
        for claim in &claims.list {
            let (budget, bucket) =
                (&self.policy.budgets[claim.budget], self.bucket_of(claims, claim));
            if warned.contains(&budget.id) && !claim.is_enforced {
                grant.holds.push(Hold::empty(claim));
            } else {
                self.take_regardless(
                    Terms { claims, claim, budget, bucket, estimate: 0, own_debt: 0, now },
                    grant,
                );
            }
            grant.note_cancel_after(claim);
        }
    }

    fn take_all(
        &self,
        request: &Request<'_>,
        attempt: &mut Attempt,
        grant: &mut Grant,
        now: Nanos,
    ) -> Result<(), Objection> {
        // Looking first keeps a doomed statement from holding, even briefly, what others need.
        if request.claims.list.len() > 1 || attempt.held_by_health.is_some() {
            self.examine_all(*request, attempt, now)?;
        }
        for claim in &request.claims.list {
            let terms = self.terms(request, claim, attempt, now);
            let verdict = self.examine_one(terms, attempt);
            if let Err(cause) = verdict.and_then(|()| self.take(terms, Heed::Limits, grant)) {
                self.overrule(cause, terms, attempt, grant)?;
            }
            grant.note_cancel_after(claim);
        }
        if attempt.probe.is_some() {
            self.limit_probe(*request, grant);
        }
        Ok(())
    }

    fn terms<'t>(
        &'t self,
        &Request { claims, estimate, .. }: &Request<'t>,
        claim: &'t Claim,
        attempt: &Attempt,
        now: Nanos,
    ) -> Terms<'t> {
        let budget = &self.policy.budgets[claim.budget];
        let mut estimate = estimate.by(budget.spec.measure);
        if attempt.probe.is_some() && claim.is_enforced {
            std::hint::cold_path();
            estimate = estimate.min(limit_on_estimates(budget).unwrap_or(estimate));
        }
        let own_debt = attempt.planning.by(budget.spec.measure);
        Terms {
            claims,
            claim,
            budget,
            bucket: self.bucket_of(claims, claim),
            estimate,
            own_debt,
            now,
        }
    }

    /// Of several objections, one that refuses comes before one that could be waited for.
    #[inline(never)]
    fn examine_all(
        &self,
        request: Request<'_>,
        attempt: &mut Attempt,
        now: Nanos,
    ) -> Result<(), Objection> {
        let mut to_wait_for: Option<Objection> = None;
        for claim in request.claims.enforced() {
            let terms = self.terms(&request, claim, attempt, now);
            let cause = self.examine_one(terms, attempt).err();
            let Some(cause) = cause.filter(|&it| !self.may_go_over(terms.budget, it, attempt))
            else {
                continue;
            };
            let objection = Objection::new(claim.budget, cause);
            if !self.could_wait(terms.budget, cause) {
                return Err(objection);
            }
            // It stays in the queue where it is while that one still objects.
            if to_wait_for.is_none() || attempt.waits_for(terms.budget.id) {
                to_wait_for = Some(objection);
            }
        }
        to_wait_for.map_or_else(|| self.await_release(&request, attempt, now), Err)
    }

    fn examine_one(&self, terms: Terms, attempt: &Attempt) -> Result<(), Cause> {
        let Terms { claim, budget, bucket, estimate, now, .. } = terms;
        let (mut situation, waiting) = self.situation(budget, bucket, estimate, attempt.rank, now);
        situation.debt = (situation.debt - terms.own_debt).max(0);
        self.examine(&situation)?;
        claim.passed.set(Passed { estimate, until: situation.passes_until() });
        if waiting == 0 || budget.spec.max_wait == 0 || !claim.is_enforced {
            return Ok(());
        }
        std::hint::cold_path();
        self.check_order(attempt.rank, bucket, waiting)
    }

    /// Lets the statement past an objection if the budget only warns, or if others are blocked on it.
    #[cold]
    #[inline(never)]
    fn overrule(
        &self,
        cause: Cause,
        terms: Terms,
        attempt: &Attempt,
        grant: &mut Grant,
    ) -> Result<(), Objection> {
        let objection = Objection::new(terms.claim.budget, cause);
        if terms.claim.is_enforced {
            let may = self.may_go_over(terms.budget, cause, attempt);
            return may.then(|| self.overdraw(terms, attempt, grant)).flatten().ok_or(objection);
        }
        // The bucket is left as a refusal would have left it.
        let mut hold = Hold::empty(terms.claim);
        hold.account.warned = true;
        grant.holds.push(hold);
        grant.warnings.push(objection);
        Ok(())
    }

    /// Takes the bucket's one place over the limit, unless another statement has it. Whoever blocks a
    /// statement that is over a limit takes it from a holder that is stuck, or neither could go on.
    fn overdraw(&self, terms: Terms, attempt: &Attempt, grant: &mut Grant) -> Option<()> {
        let found = self.insert_bucket(terms.claims, terms.claim.budget, terms.now)?;
        let bucket = self.shared.buckets.get(found);
        let is_stuck = |holder| {
            attempt.blocking == Blocking::Overdraft && self.shared.host.waits_for_a_lock(holder)
        };
        bucket.take_overdraft(self.process, is_stuck).then_some(())?;
        self.take_regardless(Terms { bucket: Some(found), ..terms }, grant);
        match grant.holds.last_mut() {
            Some(hold) if hold.slot() == Some(found) => {
                hold.overdraft = true;
                self.shared.processes[self.process as usize].is_over_limit.store(true, Relaxed);
            }
            _ => bucket.free_overdraft(self.process),
        }
        Some(())
    }

    #[inline(never)]
    fn take_regardless(&self, terms: Terms, grant: &mut Grant) {
        let _never_refused = self.take(terms, Heed::Nothing, grant);
    }

    /// Adds a hold to the grant, or takes nothing.
    fn take(&self, terms: Terms, heed: Heed, grant: &mut Grant) -> Result<(), Cause> {
        let Terms { claims, claim, estimate, now, .. } = terms;
        // Each further round needs another process to evict this very bucket in between.
        let inserted = std::iter::from_fn(|| self.insert_bucket(claims, claim.budget, now)).take(8);
        for bucket in terms.bucket.into_iter().chain(inserted) {
            claim.bucket.set(Some(bucket));
            match self.take_from(bucket, claim, (estimate, terms.own_debt), heed, grant, now) {
                Ok(()) => return Ok(()),
                Err(Shortage::Slot { running }) => return Err(Cause::Concurrency { running }),
                Err(Shortage::Share { debt }) => return Err(Cause::Share { estimate, debt }),
                Err(Shortage::Evicted) => {}
            }
        }
        // The table has no room for the bucket, so the statement goes free.
        grant.holds.push(Hold::empty(claim));
        Ok(())
    }

    #[cold]
    fn limit_probe(&self, request: Request<'_>, grant: &mut Grant) {
        grant.is_probe = true;
        // A probe reserves the limit, which a warning would present as its estimate.
        grant.warnings.retain(|warning| warning.circumstance != Circumstance::Near);
        for claim in request.claims.enforced() {
            let budget = &self.policy.budgets[claim.budget];
            let estimate = request.estimate.by(budget.spec.measure);
            if let Some(after) = limit_on_estimates(budget).filter(|&limit| estimate > limit) {
                let cutoff = Cutoff { after, budget: claim.budget, probed: Some(estimate) };
                grant.cut_off(budget.spec.measure, cutoff);
            }
        }
    }
}

/// The highest estimate that the budget could ever admit.
fn limit_on_estimates(budget: &LiveBudget) -> Option<Nanos> {
    let limits = [budget.spec.per_query_limit, budget.spec.burst_limit];
    limits.into_iter().flatten().min()
}
