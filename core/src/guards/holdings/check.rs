//! Compares what statements hold with their limits, and stops or warns the one that is chosen.

use super::choice::{self, Bound, Choice, Contender, MATERIAL, PATIENCE};
use super::{Device, Holdable, Ledger, MeasuredStatement, Overuse};
use crate::base::ids::{BucketRef, BudgetId, ProcessId};
use crate::base::size::Bytes;
use crate::base::time::{MILLISECOND, Nanos};
use crate::guards::{Client, Worker};
use crate::layout::Shared;
use crate::measure::process::Process;
use crate::policy::Policy;
use crate::policy::config::Mode;
use std::cell::LazyCell;
use std::sync::atomic::Ordering::{Relaxed, Release};

/// How long a reading of the room holds, if it showed twice the reserve free.
const PLENTY_LASTS: Nanos = 10 * MILLISECOND;

/// Statements that share a limit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sharers {
    Bucket(BudgetId, BucketRef),
    Guarded,
}

impl Sharers {
    fn all_of(Process { activity, .. }: &Process) -> impl Iterator<Item = Self> {
        let buckets = activity.budgets().filter_map(|(id, bucket)| Some(Self::Bucket(id, bucket?)));
        buckets.chain(activity.is_guarded.load(Relaxed).then_some(Self::Guarded))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct HoldingLimit {
    pub sharers: Sharers,
    pub mode: Mode,
    /// `None` for a guard that goes by what is left.
    pub size: Option<Bytes>,
}

impl HoldingLimit {
    pub fn of<R: Holdable>(sharers: Sharers, policy: &Policy) -> Option<Self> {
        let (mode, size) = match sharers {
            Sharers::Bucket(id, _) => {
                let budget = policy.budget_with_id(id)?;
                (budget.spec.mode, Some(R::budget_limit(budget)?))
            }
            Sharers::Guarded => (policy.settings.protect.mode(R::GUARD), R::guard_limit(policy)),
        };
        (policy.settings.enabled && mode != Mode::Off).then_some(Self { sharers, mode, size })
    }

    /// `None` for a guard.
    pub fn budget(self) -> Option<BudgetId> {
        if let Sharers::Bucket(id, _) = self.sharers { Some(id) } else { None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finding {
    /// Each statement may grow by this much before it checks again.
    Enough(Bytes),
    /// A statement that grows must pause, and check again.
    Short(HoldingLimit),
}

/// Who checks the limits, and when.
#[derive(Clone, Copy)]
pub struct LimitCheck<'a> {
    pub shared: &'a Shared,
    pub policy: &'a Policy,
    pub process: ProcessId,
    /// The process itself, unless it is a parallel worker.
    pub leader: ProcessId,
    pub now: Nanos,
}

impl<'a> LimitCheck<'a> {
    pub fn by_client(&Client { shared, policy, process, now, .. }: &Client<'a>) -> Self {
        Self { shared, policy, process, leader: process, now }
    }

    pub fn by_worker(&Worker { shared, policy, process, leader, now, .. }: &Worker<'a>) -> Self {
        Self { shared, policy, process, leader, now }
    }

    pub fn of_leader(self) -> &'a Process {
        &self.shared.processes[self.leader as usize]
    }

    /// The limits of the leader's statement.
    pub fn limits<R: Holdable>(self) -> impl Iterator<Item = HoldingLimit> {
        Sharers::all_of(self.of_leader()).filter_map(|it| HoldingLimit::of::<R>(it, self.policy))
    }
}

impl<R: Holdable> Ledger<R> {
    pub fn check(&self, by: LimitCheck, limits: impl IntoIterator<Item = HoldingLimit>) -> Finding {
        let (all, mut allowance) =
            (LazyCell::new(|| self.statements(by.shared, by.now)), Bytes::MAX);
        for limit in limits {
            let is_member = |it: &&MeasuredStatement| {
                Sharers::all_of(&by.shared.processes[it.leader as usize])
                    .any(|it| it == limit.sharers)
            };
            match self.check_one(by, limit, &Vec::from_iter(all.iter().filter(is_member))) {
                Finding::Enough(more) => allowance = allowance.min(more),
                short => return short,
            }
        }
        Finding::Enough(allowance)
    }

    /// Goes by what the statements have published, and measures them only before it stops one.
    fn check_one(
        &self,
        by: LimitCheck,
        limit: HoldingLimit,
        members: &[&MeasuredStatement],
    ) -> Finding {
        let (_, contenders) = self.contenders(by, limit, members, |it| self.resource.size_of(it));
        let (now, choosing, is_by_room) = (by.now, self.choosing, limit.size.is_none());
        // Each gets so small a part of what is spare that all can take theirs at once.
        let parts = 64 + 4 * contenders.len() as Bytes;
        if is_by_room && choice::total(contenders.iter()) < MATERIAL {
            return Finding::Enough(MATERIAL / 4);
        } else if is_by_room && now < choosing.plenty_until.load(Relaxed) {
            return Finding::Enough(choosing.plenty.load(Relaxed) / parts);
        }
        let bounds = Vec::from_iter(self.bounds(by, limit).into_iter().map(|(bound, _)| bound));
        let spare = bounds.iter().map(|it| it.spare(&contenders)).min().unwrap_or(Bytes::MAX);
        if is_by_room && spare >= 0 {
            choosing.relieved_at.store(0, Relaxed);
            if bounds
                .iter()
                .all(|it| matches!(it, Bound::Room(room) if room.spare() >= room.reserve))
            {
                choosing.plenty.store(spare, Relaxed);
                choosing.plenty_until.store(now + PLENTY_LASTS, Relaxed);
            }
        }
        let is_freeing =
            R::FREES_SLOWLY && is_by_room && now - choosing.relieved_at.load(Relaxed) < PATIENCE;
        let mut choices = bounds.iter().map(|&it| choice::choose(&contenders, it, limit.mode, now));
        let is_short = match choices.find(|&it| it != Choice::Nobody) {
            // A guard that is short for other reasons allows the same part of the shortage. The
            // nearest bound counts, so that one disk's large shortage does not hide another's.
            None => {
                let nearest = bounds.iter().map(|it| it.spare(&contenders).saturating_abs()).min();
                return Finding::Enough(nearest.unwrap_or(Bytes::MAX) / parts);
            }
            Some(choice) if choice == Choice::Await || is_freeing => true,
            Some(_) if now < choosing.measure_again_at.load(Relaxed) => false,
            Some(_) => {
                choosing.alone(now, || self.measure_and_choose(by, limit, members)).unwrap_or(true)
            }
        };
        if is_short && limit.mode == Mode::Enforce {
            Finding::Short(limit)
        } else {
            Finding::Enough(0)
        }
    }

    /// The statements, and after them what connections keep. Also returns the process of each.
    fn contenders(
        &self,
        by: LimitCheck,
        limit: HoldingLimit,
        members: &[&MeasuredStatement],
        size_of: impl Fn(&MeasuredStatement) -> Bytes,
    ) -> (Vec<ProcessId>, Vec<Contender>) {
        let running =
            members.iter().map(|it| (it.leader, Contender { size: size_of(it), ..it.contender }));
        let all = 0..self.entries.len() as ProcessId;
        running
            .chain(all.filter_map(|id| Some((id, self.resource.kept_by(id, limit, by.now)?))))
            .unzip()
    }

    fn bounds(&self, by: LimitCheck, limit: HoldingLimit) -> Vec<(Bound, Option<Device>)> {
        match limit.size {
            Some(size) => vec![(Bound::Total(size), None)],
            None => Vec::from_iter(
                self.resource
                    .rooms(by.policy)
                    .into_iter()
                    .map(|(room, at)| (Bound::Room(room), at)),
            ),
        }
    }

    /// Returns whether the limit is exceeded, and somebody is to blame.
    fn measure_and_choose(
        &self,
        by: LimitCheck,
        limit: HoldingLimit,
        members: &[&MeasuredStatement],
    ) -> bool {
        let measured = self.resource.measure(members);
        for (bound, device) in self.bounds(by, limit) {
            let (processes, contenders) = self.contenders(by, limit, members, |it| match device {
                Some(device) => measured.on_devices.get(&(it.leader, device)).copied().unwrap_or(0),
                None => self.resource.size_of(it),
            });
            let at = match choice::choose(&contenders, bound, limit.mode, by.now) {
                Choice::Nobody => continue,
                Choice::Await => return true,
                Choice::Stop(at) => at,
            };
            let (chosen, total) = (processes[at], choice::total(contenders.iter()));
            let overuse =
                Overuse { budget: limit.budget(), held: contenders[at].size, total, bound };
            match members.get(at) {
                Some(statement) => self.stop(statement, overuse, limit.mode, by.now),
                None => {
                    self.resource.close(chosen, overuse, limit.mode, by.now);
                    by.shared.processes[chosen as usize].ask();
                }
            }
            if chosen != by.process || at >= members.len() {
                by.shared.host.prod(chosen);
            }
            return true;
        }
        self.choosing.measure_again_at.store(by.now + measured.rest, Relaxed);
        false
    }

    fn stop(&self, statement: &MeasuredStatement, overuse: Overuse, mode: Mode, now: Nanos) {
        let entry = &self.entries[statement.leader as usize];
        entry.overuse.store(overuse);
        if mode != Mode::Enforce {
            return entry.warned.store(statement.since, Release);
        }
        entry.stopped_at.store(now, Relaxed);
        entry.stopped.store(statement.since, Release);
        if overuse.budget.is_none() {
            self.choosing.relieved_at.store(now, Relaxed);
        }
    }
}
