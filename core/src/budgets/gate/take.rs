//! Takes a slot and debt from a bucket.

use super::claims::Claim;
use super::{Claims, Gate, Grant, Hold};
use crate::base::ids::BucketRef;
use crate::base::time::Nanos;
use crate::budgets::bucket::{EntryFailure, Users};
use crate::budgets::limits::{Circumstance, Objection, Situation, server_share};
use crate::measure::model::Cost;

/// What keeps a statement from taking.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Heed {
    Nothing,
    Limits,
    LimitsAndQueue,
}

pub(super) enum Shortage {
    Slot { running: u32 },
    Share { debt: Nanos },
    Evicted,
}

impl Claim {
    /// Its bucket and the estimate in its measure, unless that must be examined.
    #[inline(always)]
    fn passed_like(&self, estimate: Cost, now: Nanos) -> Option<(BucketRef, Nanos)> {
        let (estimate, passed) = (estimate.by(self.measure), self.passed.get());
        (estimate <= passed.estimate && now < passed.until)
            .then_some((self.bucket.get()?, estimate))
    }

    #[inline(always)]
    fn has_slot(&self, users: Users, heed: Heed) -> bool {
        match heed {
            Heed::Nothing => true,
            Heed::Limits => users.running() < self.slots,
            Heed::LimitsAndQueue => users.running() < self.slots && users.waiting() == 0,
        }
    }

    #[inline(always)]
    fn most_debt(&self, estimate: Nanos) -> Nanos {
        self.burst.map_or(Nanos::MAX, |burst| server_share::most_debt(burst, estimate))
    }
}

impl Gate<'_> {
    /// Spares a statement the examination that a like one has passed, if its buckets have room and no
    /// queue. Otherwise it takes nothing, and [`Self::admit`] decides.
    #[inline(always)]
    pub fn admit_as_before(
        &self,
        claims: &Claims,
        estimate: Cost,
        grant: &mut Grant,
        now: Nanos,
    ) -> bool {
        let [only] = &claims.list[..] else {
            return self.admit_to_several_as_before(&claims.list, estimate, grant, now);
        };
        let is_admitted = self.take_as_before(only, estimate, grant, now);
        if is_admitted {
            self.shared.counters.count_admission(only.id, self.process);
        }
        is_admitted
    }

    #[inline(never)]
    fn admit_to_several_as_before(
        &self,
        claims: &[Claim],
        estimate: Cost,
        grant: &mut Grant,
        now: Nanos,
    ) -> bool {
        // Looking first keeps a doomed statement from holding, even briefly, what others need.
        let has_room = |claim: &Claim| {
            claim.passed_like(estimate, now).is_some_and(|(found, estimate)| {
                let (bucket, most) = (self.shared.buckets.get(found), claim.most_debt(estimate));
                claim.has_slot(bucket.users(), Heed::LimitsAndQueue)
                    && bucket.has_debt_of_at_most(most, &claim.drain, now)
            })
        };
        let is_admitted = claims.iter().all(has_room)
            && claims.iter().all(|claim| self.take_as_before(claim, estimate, grant, now));
        match is_admitted {
            true => self.count_admission(grant),
            false => self.revoke(grant),
        }
        is_admitted
    }

    #[inline(always)]
    fn take_as_before(&self, claim: &Claim, estimate: Cost, grant: &mut Grant, now: Nanos) -> bool {
        let Some((bucket, estimate)) = claim.passed_like(estimate, now) else {
            return false;
        };
        if self.take_from(bucket, claim, (estimate, 0), Heed::LimitsAndQueue, grant, now).is_err() {
            return false;
        }
        grant.note_cancel_after(claim);
        true
    }

    /// Adds a hold to the grant, or takes nothing.
    #[inline(always)]
    pub(super) fn take_from(
        &self,
        found: BucketRef,
        claim: &Claim,
        (estimate, own_debt): (Nanos, Nanos),
        heed: Heed,
        grant: &mut Grant,
        now: Nanos,
    ) -> Result<(), Shortage> {
        let (bucket, drain) = (self.shared.buckets.get(found), claim.drain);
        let most = if heed == Heed::Nothing {
            Nanos::MAX
        } else {
            claim.most_debt(estimate).saturating_add(own_debt)
        };
        if !bucket.has_debt_of_at_most(most, &drain, now) {
            std::hint::cold_path();
            return Err(Shortage::Share { debt: bucket.debt(&drain, now) });
        }
        let running = match bucket.take_slot(found.identity.get(), |it| claim.has_slot(it, heed)) {
            Ok(running) => running,
            Err(EntryFailure::Full { running }) => return Err(Shortage::Slot { running }),
            Err(EntryFailure::Evicted) => return Err(Shortage::Evicted),
        };
        let (mut hold, mut debt) = (Hold::empty(claim), 0);
        if claim.burst.is_some() {
            hold.account.era = bucket.era();
            debt = bucket.add_debt(estimate, &drain, now, most).map_err(|debt| {
                self.free_slot(found);
                Shortage::Share { debt }
            })?;
            (hold.account.has_share, hold.reserved) = (true, estimate);
        }
        (hold.has_slot, hold.account.bucket) = (true, Some(found));
        grant.holds.push(hold);
        if claim.warns_when_near && heed != Heed::Nothing {
            self.warn_if_near(claim, estimate, (running, debt), grant, now);
        }
        Ok(())
    }

    #[cold]
    #[inline(never)]
    fn warn_if_near(
        &self,
        claim: &Claim,
        estimate: Nanos,
        (running, debt): (u32, Nanos),
        grant: &mut Grant,
        now: Nanos,
    ) {
        let (budget, health) = (&self.policy.budgets[claim.budget], &self.shared.health);
        let sample_interval = self.policy.settings.sample_interval;
        let admitted =
            Situation { budget, estimate, dice: 0, running, debt, health, sample_interval, now };
        if let Some(cause) = budget.spec.warning_threshold.and_then(|it| admitted.near(it)) {
            grant.warnings.push(Objection::new(claim.budget, cause).given(Circumstance::Near));
        }
    }
}
