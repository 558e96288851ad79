//! Compares a statement with one budget's limits, taking nothing.

use super::{Cause, Gate, Grant, Needs};
use crate::config::OnStale;
use crate::policy::LiveBudget;
use crate::shared::Host;
use crate::shared::bucket_table::BucketRef;
use crate::shared::queue::Rank;
use crate::time::Nanos;

/// A bucket at one moment.
#[derive(Clone, Copy, Default)]
pub(super) struct Occupancy {
    pub running: u32,
    pub waiting: u32,
    pub debt: Nanos,
}

pub(super) fn fits(budget: &LiveBudget, estimate: Nanos, debt: Nanos) -> bool {
    let any_one = debt == 0 && budget.spec.burst_limit.is_none();
    any_one || budget.burst.is_none_or(|burst| debt + estimate <= burst)
}

pub(super) fn could_wait(budget: &LiveBudget, cause: Cause, needs: &Needs) -> bool {
    budget.spec.max_wait > 0
        && cause.lack().is_some()
        && !cause.is_held_up_by_waiters(budget, needs.on_standby)
}

fn is_rejected_by_chance(budget: &LiveBudget, dice: u64) -> bool {
    let roll = || fastrand::Rng::with_seed(dice ^ budget.id.0.rotate_left(32)).f64();
    budget.spec.reject_percent > 0.0 && roll() * 100.0 < budget.spec.reject_percent
}

impl<H: Host> Gate<'_, H> {
    pub(super) fn occupancy(
        &self,
        budget: &LiveBudget,
        bucket: Option<BucketRef>,
        now: Nanos,
    ) -> Occupancy {
        bucket.map_or_else(Occupancy::default, |bucket| {
            let bucket = self.shared.buckets.get(bucket);
            let users = bucket.users();
            Occupancy {
                running: users.running(),
                waiting: users.waiting(),
                debt: budget.debt(bucket, now),
            }
        })
    }

    /// The first limit in the way. But a statement is not left to wait for one limit if another will
    /// refuse it anyway.
    pub(super) fn examine(
        &self,
        budget: &LiveBudget,
        needs: &Needs,
        bucket: Occupancy,
        now: Nanos,
    ) -> Result<(), Cause> {
        let spec = &budget.spec;
        let estimate = needs.estimate.by(spec.measure);
        if is_rejected_by_chance(budget, needs.dice) {
            return Err(Cause::RejectPercent);
        }
        let mut first = None;
        let mut note = |cause: Cause| {
            first.get_or_insert(cause);
            could_wait(budget, cause, needs).then_some(()).ok_or(cause)
        };
        for cause in self.unhealthy(budget, 1.0, now) {
            note(cause)?;
        }
        match spec.per_query_limit {
            Some(0) => note(Cause::Closed("per_query_limit"))?,
            Some(limit) if estimate > limit => note(Cause::PerQueryLimit { estimate })?,
            _ => {}
        }
        let Occupancy { running, debt, .. } = bucket;
        match spec.max_concurrency {
            Some(0) => note(Cause::Closed("max_concurrency"))?,
            Some(limit) if running >= limit => note(Cause::Concurrency { running })?,
            _ => {}
        }
        match spec.burst_limit {
            _ if spec.server_share == Some(0.0) => note(Cause::Closed("server_share"))?,
            Some(0) => note(Cause::Closed("burst_limit"))?,
            Some(limit) if estimate > limit => note(Cause::NeverFits { estimate })?,
            _ if !fits(budget, estimate, debt) => note(Cause::Share { estimate, debt })?,
            _ => {}
        }
        first.map_or(Ok(()), Err)
    }

    /// The metrics above `fraction` of their thresholds.
    #[inline]
    fn unhealthy(
        &self,
        budget: &LiveBudget,
        fraction: f64,
        now: Nanos,
    ) -> impl Iterator<Item = Cause> {
        let interval = self.policy.settings.sample_interval;
        (budget.thresholds.iter().zip(0..=u8::MAX)).filter_map(move |(limit, threshold)| {
            let sample = self.shared.fixed.health.latest(limit.metric);
            let age = sample.map(|sample| (now - sample.at).max(0));
            let over = (sample.and_then(|sample| sample.at_least(now, interval)))
                .filter(|reading| reading.worst() > limit.limit * fraction);
            let is_stale = || sample.and_then(|it| it.fresh(now, interval)).is_none();
            match over.zip(age) {
                Some((reading, age)) => Some(Cause::Unhealthy { threshold, reading, age }),
                None => (budget.spec.on_stale == OnStale::Refuse && is_stale())
                    .then_some(Cause::Stale { threshold, age }),
            }
        })
    }

    /// Fails if somebody in the bucket's queue goes before `rank`.
    pub(super) fn check_turn(
        &self,
        rank: Rank,
        bucket: Option<BucketRef>,
        waiting: u32,
    ) -> Result<(), Cause> {
        let queued = bucket.filter(|_| waiting > 0);
        let ahead = queued.and_then(|bucket| self.queue().ahead_of(rank, bucket));
        ahead.map_or(Ok(()), |lack| Err(Cause::Behind { lack, waiting }))
    }

    /// The first limit of which an admitted statement uses `percent` or more. `running` counts it.
    pub(super) fn first_near(
        &self,
        budget: &LiveBudget,
        percent: f64,
        estimate: Nanos,
        Occupancy { running, debt, .. }: Occupancy,
        now: Nanos,
    ) -> Option<Cause> {
        let reached = |cause: &Cause| {
            let numbers = cause.value().zip(cause.threshold(budget));
            numbers.is_some_and(|(value, limit)| value * 100.0 >= limit * percent)
        };
        let limits = [
            Cause::PerQueryLimit { estimate },
            Cause::Concurrency { running },
            Cause::Share { estimate, debt },
        ];
        let metrics = self.unhealthy(budget, percent / 100.0, now);
        metrics.chain(limits).find(reached)
    }

    /// What the budget would say to a new statement, whatever its mode. The caller's own statement,
    /// which has `own`, is not counted against it.
    pub fn consult(
        &self,
        budget: &LiveBudget,
        key: Option<&str>,
        needs: &Needs,
        own: &Grant,
        now: Nanos,
    ) -> Result<(), Cause> {
        let bucket = self.shared.buckets.find(budget.id, key);
        let mut occupancy = self.occupancy(budget, bucket, now);
        if let Some(hold) = bucket.and_then(|bucket| own.hold_in(bucket)) {
            occupancy.running = occupancy.running.saturating_sub(1);
            occupancy.debt = (occupancy.debt - hold.reserved).max(0);
            occupancy.waiting = 0;
        }
        self.examine(budget, needs, occupancy, now)?;
        let last = Rank { read_only: true, arrived: now, process: self.process };
        self.check_turn(last, bucket, occupancy.waiting)
    }
}
