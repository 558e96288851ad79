//! Charges a running statement as it goes, and says when its budgets want it to pause.

use super::{Account, Claims, Gate, Grant};
use crate::base::time::Nanos;
use crate::budgets::limits::rates::Rate;
use crate::budgets::limits::{Cause, Objection, Pace, server_share, thresholds};
use crate::budgets::queue::Rank;
use crate::measure::resources::Use;
use crate::policy::config::{Measure, Overrun};

impl Gate<'_> {
    /// Uses up what was reserved on admission, and gives `charge` the rest.
    pub fn charge_running(&self, grant: &mut Grant, used: Use, charge: impl Fn(&Account, Use)) {
        for hold in &mut grant.holds {
            let resource = hold.account.measure.into();
            if let Some(era) = hold.account.newer_era(self.shared) {
                (hold.account.era, hold.reserved) = (era, 0);
            }
            let covered = used[resource].clamp(0, hold.reserved);
            hold.reserved -= covered;
            hold.overrun = used[resource] - covered;
            self.shared.counters.count_use(hold.account.budget, self.process, covered);
            charge(&hold.account, used.with(resource, hold.overrun));
        }
    }

    /// Gives `note` each limit for which the statement should pause, whatever its budget's mode.
    /// `used` has just been charged. A statement that is starting heeds only rates, for its expected use.
    pub fn check_pace(
        &self,
        claims: &Claims,
        grant: &Grant,
        used: Use,
        is_starting: bool,
        now: Nanos,
        mut note: impl FnMut(Objection, Pace),
    ) {
        for (claim, hold) in claims.list.iter().zip(&grant.holds) {
            let Some(found) = hold.account.bucket else { continue };
            let budget = &self.policy.budgets[claim.budget];
            let mut note = |cause: Cause, pace: Option<Pace>| {
                pace.into_iter().for_each(|pace| note(Objection::new(claim.budget, cause), pace));
            };
            let rank = Rank { read_only: true, arrived: now, process: self.process };
            let (situation, _) = self.situation(budget, Some(found), 0, rank, now);
            for (rate, drain) in Rate::of(budget) {
                let debt = self.shared.buckets.get(found).rate_debt(rate as usize, drain, now);
                let used = used[rate.resource()];
                note(Cause::Rate { rate, debt }, rate.pace(budget, debt, situation.running, used));
            }
            if is_starting || budget.spec.overrun == Overrun::Allow {
                continue;
            }
            if budget.spec.measure == Measure::Cpu && hold.reserved == 0 {
                let overrun = hold.overrun.min(used.cost().cpu);
                let cause = Cause::Overran { debt: situation.debt };
                note(cause, server_share::pace(&situation, overrun));
            }
            if let Some(cause) =
                thresholds::worth_a_pause(&situation, self.shared.host.is_standby())
            {
                note(cause, Some(Pace::at_most(situation.sample_interval)));
            }
        }
    }
}
