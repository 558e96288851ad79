//! Admits a statement again on the terms of its last admission, with as little code as can do it.
//!
//! It answers only "yes" or "ask properly", so every refusal, warning and wait is still decided in one
//! place.

use super::{Gate, Grant, Hold};
use crate::policy::LiveBudget;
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
}

/// Whether slots and debt are all that could change the budget's answer to an equal statement.
fn is_plain(budget: &LiveBudget) -> bool {
    let spec = &budget.spec;
    budget.thresholds.is_empty()
        && spec.reject_percent == 0.0
        && spec.session_throttle.is_none()
        && spec.warning_threshold.is_none()
        && spec.cancel_after == 0
}

impl<H: Host> Gate<'_, H> {
    /// `None` for a hold that is no precedent.
    pub fn precedents(&self, grant: &Grant) -> impl Iterator<Item = Option<Precedent>> {
        grant.holds.iter().map(|&hold| {
            let budget = self.policy.budget_with_id(hold.account.budget)?;
            (is_plain(budget) && !hold.overdraft && !grant.is_probe).then_some(Precedent {
                hold,
                bucket: hold.slot?,
                drain: budget.burst.map(|_| budget.drain),
                most_running: budget.spec.max_concurrency.unwrap_or(u32::MAX),
                most_debt: budget.burst.map_or(Nanos::MAX, |burst| burst - hold.reserved),
            })
        })
    }

    /// Takes all the holds again, or none.
    #[inline]
    pub fn repeat(&self, precedents: &[Precedent], now: Nanos) -> bool {
        if precedents.len() > 1 && !self.all_have_room(precedents, now) {
            return false;
        }
        for (done, precedent) in precedents.iter().enumerate() {
            let Precedent { hold, bucket, .. } = precedent;
            if !(self.shared.buckets).take_uncontested_slot(*bucket, precedent.most_running) {
                return self.undo(&precedents[..done], None);
            }
            let fits = |debt: Nanos| debt <= precedent.most_debt;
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

    #[inline(never)]
    fn all_have_room(&self, precedents: &[Precedent], now: Nanos) -> bool {
        precedents.iter().all(|precedent| {
            let bucket = self.shared.buckets.get(precedent.bucket);
            bucket.users().has_room(precedent.most_running)
                && (precedent.drain)
                    .is_none_or(|drain| bucket.debt(&drain, now) <= precedent.most_debt)
        })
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
