//! Compares a statement with one budget's limits, taking nothing.

use super::claims::Claim;
use super::{Claims, Gate, Grant};
use crate::base::ids::BucketRef;
use crate::base::time::Nanos;
use crate::budgets::limits::{Cause, Situation};
use crate::budgets::queue::Rank;
use crate::policy::LiveBudget;

impl Gate<'_> {
    /// `None` if the claim has no bucket yet.
    #[inline(always)]
    pub(super) fn bucket_of(&self, claims: &Claims, claim: &Claim) -> Option<BucketRef> {
        let still_there =
            |known: &BucketRef| self.shared.buckets.get_unless_evicted(*known).is_some();
        claim.bucket.get().filter(still_there).or_else(|| self.look_up(claims, claim))
    }

    #[inline(never)]
    fn look_up(&self, claims: &Claims, claim: &Claim) -> Option<BucketRef> {
        claim.bucket.set(self.shared.buckets.find(claim.id, claims.key(claim.budget)));
        claim.bucket.get()
    }

    /// `None` if the table has no room.
    #[cold]
    pub(super) fn insert_bucket(
        &self,
        claims: &Claims,
        budget: usize,
        now: Nanos,
    ) -> Option<BucketRef> {
        let (id, key) = (self.policy.budgets[budget].id, claims.key(budget));
        let buckets = &self.shared.buckets;
        buckets.find(id, key).or_else(|| buckets.insert(id, key, self.policy, now))
    }

    /// Also returns how many wait in the bucket.
    #[inline(always)]
    pub(super) fn situation<'s>(
        &'s self,
        budget: &'s LiveBudget,
        bucket: Option<BucketRef>,
        estimate: Nanos,
        rank: Rank,
        now: Nanos,
    ) -> (Situation<'s>, u32) {
        let bucket = bucket.map(|found| self.shared.buckets.get(found));
        let users = bucket.map(|bucket| bucket.users()).unwrap_or_default();
        let situation = Situation {
            budget,
            estimate,
            dice: rank.arrived as u64 ^ u64::from(rank.process) << 48,
            running: users.running(),
            debt: bucket.map_or(0, |bucket| budget.debt(bucket, now)),
            health: self.shared.health,
            sample_interval: self.policy.settings.sample_interval,
            now,
        };
        (situation, users.waiting())
    }

    /// The first limit in the way. But a statement is not left to wait for one limit if another will
    /// refuse it anyway.
    #[inline(always)]
    pub(super) fn examine(&self, situation: &Situation) -> Result<(), Cause> {
        let (mut first, budget) = (None, situation.budget);
        situation.check(|cause| self.keep_decisive(&mut first, cause, budget));
        first.map_or(Ok(()), Err)
    }

    #[cold]
    #[inline(never)]
    fn keep_decisive(&self, first: &mut Option<Cause>, cause: Cause, budget: &LiveBudget) {
        if first.is_none_or(|it| self.could_wait(budget, it) && !self.could_wait(budget, cause)) {
            *first = Some(cause);
        }
    }

    pub(super) fn could_wait(&self, budget: &LiveBudget, cause: Cause) -> bool {
        budget.spec.max_wait > 0
            && cause.lack().is_some()
            && !cause.is_held_up_by_waiters(budget, self.shared.host.is_standby())
    }

    /// Fails if somebody in the bucket's queue goes before `rank`.
    #[inline(always)]
    pub(super) fn check_order(
        &self,
        rank: Rank,
        bucket: Option<BucketRef>,
        waiting: u32,
    ) -> Result<(), Cause> {
        let queued = bucket.filter(|_| waiting > 0);
        let ahead = queued.and_then(|bucket| self.shared.queue.ahead_of(rank, bucket));
        ahead.map_or(Ok(()), |lack| Err(Cause::Behind { lack, waiting }))
    }

    /// What the budget would say to a new statement, whatever its mode. The caller's own statement,
    /// which has `own`, is not counted against it.
    pub fn consult(
        &self,
        budget: &LiveBudget,
        key: Option<&str>,
        estimate: Nanos,
        own: &Grant,
        now: Nanos,
    ) -> Result<(), Cause> {
        let bucket = self.shared.buckets.find(budget.id, key);
        let last = Rank { read_only: true, arrived: now, process: self.process };
        let (mut situation, mut waiting) = self.situation(budget, bucket, estimate, last, now);
        if let Some(hold) = bucket.and_then(|bucket| own.hold_in(bucket)) {
            situation.running = situation.running.saturating_sub(1);
            situation.debt = (situation.debt - hold.reserved).max(0);
            waiting = 0;
        }
        self.examine(&situation)?;
        self.check_order(last, bucket, waiting)
    }
}
