//! What an admitted statement holds, and how it gives that back.

use super::Gate;
use super::claims::Claim;
use crate::base::ids::{BucketRef, BudgetId};
use crate::base::time::Nanos;
use crate::budgets::Budgets;
use crate::budgets::bucket::Bucket;
use crate::budgets::limits::rates::Rate;
use crate::budgets::limits::{Cause, Circumstance, Objection};
use crate::measure::resources::Use;
use crate::policy::Policy;
use crate::policy::config::{Measure, Mode};
use std::sync::atomic::Ordering::Relaxed;

/// Where a statement's use is entered for one budget.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Account {
    pub(super) budget: BudgetId,
    pub measure: Measure,
    /// `None` if the use is only counted: the statement was warned, or the table had no room.
    pub(super) bucket: Option<BucketRef>,
    pub(super) has_share: bool,
    /// That of the bucket, when the estimate was added.
    pub(super) era: u32,
    /// The budget only warns, and would have refused the statement.
    pub(super) warned: bool,
}

impl Account {
    /// The budget, if it warned about the statement.
    pub fn warned_by(&self) -> Option<BudgetId> {
        self.warned.then_some(self.budget)
    }

    fn debtor(&self, shared: &Budgets) -> Option<&'static Bucket> {
        shared.buckets.get_unless_evicted(self.bucket.filter(|_| self.has_share)?)
    }

    /// The bucket's era, if its debt has been forgiven since the estimate was added.
    pub(super) fn newer_era(&self, shared: &Budgets) -> Option<u32> {
        Some(self.debtor(shared)?.era()).filter(|&era| era != self.era)
    }

    /// Replaces an amount in its bucket's debt.
    pub fn correct_debt(&self, shared: &Budgets, added: Nanos, right: Nanos) {
        if let Some(bucket) = self.debtor(shared) {
            bucket.correct_debt(if bucket.era() == self.era { added } else { 0 }, right);
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Hold {
    pub account: Account,
    /// What is left of the debt added on admission.
    pub reserved: Nanos,
    /// The part of the latest charge that this did not cover.
    pub(super) overrun: Nanos,
    /// In the account's bucket.
    pub(super) has_slot: bool,
    pub(super) overdraft: bool,
}

impl Hold {
    #[inline(always)]
    pub(super) fn empty(claim: &Claim) -> Self {
        let account = Account {
            budget: claim.id,
            measure: claim.measure,
            bucket: None,
            has_share: false,
            era: 0,
            warned: false,
        };
        Self { account, reserved: 0, overrun: 0, has_slot: false, overdraft: false }
    }

    #[inline(always)]
    pub(super) fn slot(&self) -> Option<BucketRef> {
        self.account.bucket.filter(|_| self.has_slot)
    }
}

/// Debt that was added for a cursor's later pieces.
#[derive(Clone, Copy, Debug)]
pub struct Reservation {
    pub account: Account,
    pub amount: Nanos,
    /// From then on, giving it back could only erase the debt of others.
    pub drained_at: Nanos,
}

/// Stops a statement that has used this much.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cutoff {
    pub after: Nanos,
    /// A position in the policy.
    pub budget: usize,
    /// The estimate that a probe was let in on. `None` for `cancel_after`.
    pub probed: Option<Nanos>,
}

impl Cutoff {
    pub fn objection(self, policy: &Policy, ran: Nanos) -> Objection {
        let Some(estimate) = self.probed else {
            return Objection::new(self.budget, Cause::CancelAfter { ran: ran.max(self.after) });
        };
        let cause = match policy.budgets[self.budget].spec.per_query_limit {
            Some(limit) if estimate > limit => Cause::PerQueryLimit { estimate },
            _ => Cause::NeverFits { estimate },
        };
        Objection::new(self.budget, cause).given(Circumstance::Probed)
    }
}

/// Kept from one statement to the next, so that admission allocates nothing.
#[derive(Default)]
pub struct Grant {
    pub holds: Vec<Hold>,
    pub warnings: Vec<Objection>,
    /// The earliest by each measure, in the order of [`Measure`].
    pub cutoffs: [Option<Cutoff>; 2],
    /// The earliest `cancel_after` of the budgets that only warn.
    pub warn_after: Option<Cutoff>,
    pub is_probe: bool,
}

impl Grant {
    #[inline]
    pub fn clear(&mut self) {
        self.holds.clear();
        self.warnings.clear();
        self.cutoffs = [None; 2];
        self.warn_after = None;
        self.is_probe = false;
    }

    #[inline(always)]
    pub(super) fn note_cancel_after(&mut self, claim: &Claim) {
        if let after @ 1.. = claim.cancel_after {
            let wall = &mut self.cutoffs[Measure::Wall as usize];
            let earliest = if claim.is_enforced { wall } else { &mut self.warn_after };
            keep_earliest(earliest, Cutoff { after, budget: claim.budget, probed: None });
        }
    }

    pub fn has_slot(&self) -> bool {
        self.holds.iter().any(|hold| hold.has_slot)
    }

    pub(super) fn cut_off(&mut self, measure: Measure, cutoff: Cutoff) {
        keep_earliest(&mut self.cutoffs[measure as usize], cutoff);
    }

    pub(super) fn hold_in(&self, bucket: BucketRef) -> Option<&Hold> {
        self.holds.iter().find(|hold| hold.slot() == Some(bucket))
    }
}

/// The limit of a probe that runs in pieces, in a form that outlasts a reload.
#[derive(Clone, Copy)]
pub struct ProbeLimit {
    budget: BudgetId,
    cutoff: Cutoff,
}

impl ProbeLimit {
    pub fn of(grant: &Grant, policy: &Policy) -> Option<Self> {
        let cutoff = grant.cutoffs.into_iter().flatten().find(|it| it.probed.is_some())?;
        Some(Self { budget: policy.budgets[cutoff.budget].id, cutoff })
    }

    /// Applies the limit again, if the budget still has one.
    pub fn resume(self, policy: &Policy, grant: &mut Grant) {
        let Some(budget) = policy.budgets.iter().position(|it| it.id == self.budget) else {
            return;
        };
        let spec = &policy.budgets[budget].spec;
        if spec.mode == Mode::Enforce && spec.per_query_limit.or(spec.burst_limit).is_some() {
            grant.cut_off(spec.measure, Cutoff { budget, ..self.cutoff });
        }
    }
}

#[inline]
fn keep_earliest(earliest: &mut Option<Cutoff>, cutoff: Cutoff) {
    if earliest.is_none_or(|earliest| cutoff.after < earliest.after) {
        *earliest = Some(cutoff);
    }
}

impl Gate<'_> {
    pub fn count_admission(&self, grant: &Grant) {
        let counters = &self.shared.counters;
        for hold in &grant.holds {
            counters.count_admission(hold.account.budget, self.process);
            if hold.overdraft
                && let Some(outcomes) = counters.of_budget(hold.account.budget)
            {
                outcomes.admitted_over_limit.fetch_add(1, Relaxed);
            }
        }
    }

    /// Frees the slots. It is safe to call twice, and leaves the accounts for the meter.
    #[inline(always)]
    pub fn release(&self, grant: &mut Grant) {
        for hold in &mut grant.holds {
            let Some(slot) = hold.slot() else {
                std::hint::cold_path();
                continue;
            };
            hold.has_slot = false;
            let bucket = self.shared.buckets.get(slot);
            let anyone_waits = bucket.free_slot();
            if hold.overdraft {
                std::hint::cold_path();
                bucket.free_overdraft(self.process);
                self.shared.processes[self.process as usize].is_over_limit.store(false, Relaxed);
            }
            if anyone_waits {
                std::hint::cold_path();
                self.shared.queue.wake_first(slot);
            }
        }
    }

    #[cold]
    pub(super) fn free_slot(&self, bucket: BucketRef) {
        if self.shared.buckets.get(bucket).free_slot() {
            self.shared.queue.wake_first(bucket);
        }
    }

    /// Replaces what was reserved with what was used.
    pub fn settle(&self, account: &Account, reserved: Nanos, used: Nanos) {
        (self.shared.counters).count_use(account.budget, self.process, used);
        account.correct_debt(self.shared, reserved, used);
    }

    /// The part of a cursor's estimate that stays in the debt for its later pieces. It is at most half
    /// the bucket: that keeps out more such cursors, but not the work that a client does on its rows.
    pub fn left_to_reserve(&self, hold: &Hold, used: Nanos, now: Nanos) -> Option<Reservation> {
        let budget = self.policy.budget_with_id(hold.account.budget)?;
        let most = budget.burst? / 2;
        let amount = Some((hold.reserved - used).min(most)).filter(|&amount| amount > 0)?;
        let drained_at = now.saturating_add(budget.drain.time_to_drain(most));
        Some(Reservation { account: hold.account, amount, drained_at })
    }

    /// Charges what was just used and not reserved. The policy must be the one in force.
    pub fn charge(&self, account: &Account, used: Use, now: Nanos) {
        let time = used[account.measure.into()];
        (self.shared.counters).count_use(account.budget, self.process, time);
        let budget = self.policy.budget_with_id(account.budget);
        let bucket = account.bucket.and_then(|at| self.shared.buckets.get_unless_evicted(at));
        let Some((budget, bucket)) = budget.zip(bucket) else { return };
        if account.has_share && time > 0 {
            let _always_fits = bucket.add_debt(time, &budget.drain, now - time, Nanos::MAX);
        }
        for (rate, drain) in Rate::of(budget) {
            bucket.add_rate_debt(rate as usize, used[rate.resource()], drain, now);
        }
    }

    /// Undoes an admission that did not come about.
    #[inline(never)]
    pub fn revoke(&self, grant: &mut Grant) {
        for hold in grant.holds.iter().filter(|hold| hold.has_slot) {
            self.settle(&hold.account, hold.reserved, 0);
        }
        self.release(grant);
        grant.clear();
    }
}
