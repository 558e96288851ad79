//! Admits a statement again on the terms of its last admission, with as little code as can do it.
//!
//! It answers only "yes" or "ask properly", so every refusal, warning and wait is still decided in one
//! place.

use super::examine::Occupancy;
use super::{Gate, Grant, Hold, Needs};
use crate::config::{Budget, Mode};
use crate::model::Cost;
use crate::shared::Host;
use crate::shared::bucket::Drain;
use crate::shared::bucket_table::BucketRef;
use crate::time::Nanos;

/// What a statement took from one budget, and the limits under which it may take that again.
#[derive(Clone, Copy)]
pub struct Precedent {
    pub hold: Hold,
    bucket: BucketRef,
    drain: Option<Drain>,
    most_running: u32,
    most_debt: Nanos,
    /// The budget has more limits than these two, so each repeat is examined.
    is_watchful: bool,
    estimate: Cost,
}

/// Whether more than slots and debt could change the budget's answer to an equal statement. `None`
/// if it has something to do for every statement, and so allows no repeats.
fn is_watchful(budget: &Budget) -> Option<bool> {
    // Every key is named, so that a new one does not compile until it has a place here.
    let Budget {
        reject_percent,
        session_throttle,
        cancel_after,
        thresholds,
        warning_threshold,
        name: _,
        mode: _,
        max_concurrency: _,
        per_query_limit: _,
        server_share: _,
        burst_limit: _,
        measure: _,
        max_wait: _,
        max_waiting: _,
        refusal_delay: _,
        on_stale: _,
    } = budget;
    (*reject_percent == 0.0 && session_throttle.is_none() && *cancel_after == 0)
        .then(|| !thresholds.is_empty() || warning_threshold.is_some())
}

impl<H: Host> Gate<'_, H> {
    /// `None` for a hold that is no precedent.
    pub fn precedents(&self, grant: &Grant) -> impl Iterator<Item = Option<Precedent>> {
        grant.holds.iter().map(|&hold| {
            let budget = self.policy.budget_with_id(hold.account.budget)?;
            (!hold.overdraft && !grant.is_probe).then_some(Precedent {
                hold,
                bucket: hold.slot?,
                drain: budget.burst.map(|_| budget.drain),
                most_running: budget.spec.max_concurrency.unwrap_or(u32::MAX),
                most_debt: budget.burst.map_or(Nanos::MAX, |burst| burst - hold.reserved),
                is_watchful: is_watchful(&budget.spec)?,
                estimate: grant.estimate,
            })
        })
    }

    /// Takes all the holds again, or none.
    #[inline]
    pub fn repeat(&self, precedents: &[Precedent], now: Nanos) -> bool {
        let is_simple = matches!(precedents, [] | [Precedent { is_watchful: false, .. }]);
        if !is_simple && !precedents.iter().all(|it| self.would_say_nothing(it, now)) {
            return false;
        }
        for (done, precedent) in precedents.iter().enumerate() {
            let Precedent { hold, bucket, .. } = precedent;
            if !(self.shared.buckets).take_uncontested_slot(*bucket, precedent.most_running) {
                return self.undo(&precedents[..done], None);
            }
            let is_same_era = self.shared.buckets.get(*bucket).era() == hold.account.era;
            let fits = |debt: Nanos| is_same_era && debt <= precedent.most_debt;
            if let Some(drain) = &precedent.drain
                && (self.shared.buckets.get(*bucket).add_debt(hold.reserved, drain, now, fits))
                    .is_err()
            {
                return self.undo(&precedents[..done], Some(*bucket));
            }
        }
        for precedent in precedents {
            (self.shared.fixed.counters)
                .count_admission(precedent.hold.account.budget, self.process);
        }
        true
    }

    /// Frees the slots of a repeat.
    #[inline]
    pub fn release_repeat(&self, precedents: &[Precedent]) {
        for precedent in precedents {
            self.free_slot(precedent.bucket);
        }
    }

    /// Whether the budget would admit the statement without a warning.
    #[inline(never)]
    fn would_say_nothing(&self, precedent: &Precedent, now: Nanos) -> bool {
        let Precedent { hold, bucket, estimate, .. } = *precedent;
        let Some(budget) = self.policy.budget_with_id(hold.account.budget) else {
            return false;
        };
        let before = self.occupancy(budget, Some(bucket), now);
        let is_near = |percent: f64| {
            let after = Occupancy { running: before.running + 1, ..before };
            self.first_near(budget, percent, estimate.by(budget.spec.measure), after, now).is_some()
        };
        before.waiting == 0
            && self.examine(budget, &Needs { estimate, ..Needs::default() }, before, now).is_ok()
            && !(budget.spec.mode == Mode::Enforce
                && budget.spec.warning_threshold.is_some_and(is_near))
    }

    #[cold]
    fn undo(&self, taken: &[Precedent], slot_alone: Option<BucketRef>) -> bool {
        for Precedent { hold, .. } in taken {
            self.settle(&hold.account, hold.reserved, 0);
        }
        self.release_repeat(taken);
        slot_alone.into_iter().for_each(|bucket| self.free_slot(bucket));
        false
    }
}
