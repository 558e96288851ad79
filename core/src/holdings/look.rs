//! Compares what statements hold with their limits, and stops or warns the one that is chosen.

use super::choice::{self, Bound, Choice, Holder, MATERIAL, PATIENCE};
use super::statements::{self, Listing, Statement};
use super::{Group, Resource, Room, System, Verdict};
use crate::config::Mode;
use crate::guards::Guard;
use crate::policy::{BudgetId, Policy};
use crate::shared::Shared;
use crate::shared::process::Process;
use crate::size::Bytes;
use crate::time::{MICROSECOND, Nanos};
use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

/// For each file of a listing that stopped nobody; several times what it takes.
const REST_AFTER_LISTING: Nanos = 20 * MICROSECOND;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limit {
    pub group: Group,
    pub resource: Resource,
    pub mode: Mode,
    /// `None` for a guard that goes by what is left.
    pub size: Option<Bytes>,
}

impl Limit {
    pub(super) fn all_of(
        leader: &Process,
        resource: Resource,
        policy: &Policy,
    ) -> impl Iterator<Item = Self> {
        Group::all_of(leader).filter_map(move |group| Self::of(group, resource, policy))
    }

    /// `None` for a guard.
    pub fn budget(self) -> Option<BudgetId> {
        match self.group {
            Group::Bucket { budget, .. } => Some(budget),
            Group::Guarded => None,
        }
    }

    fn of(group: Group, resource: Resource, policy: &Policy) -> Option<Self> {
        let settings = &policy.settings;
        let (mode, size) = match (group, resource) {
            (Group::Bucket { budget, .. }, _) => {
                let budget = policy.budget_with_id(budget)?;
                (budget.spec.mode, Some(resource.limit_in(budget)?))
            }
            (Group::Guarded, Resource::Memory) => {
                let size = Some(settings.memory_limit).filter(|&size| size > 0);
                (settings.protect.mode(Guard::Memory), size)
            }
            (Group::Guarded, Resource::Temp) => (settings.protect.mode(Guard::Disk), None),
        };
        (settings.enabled && mode != Mode::Off).then_some(Self { group, resource, mode, size })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finding {
    /// Each statement may grow by this much before it looks again.
    Enough(Bytes),
    /// One that grows must pause, and look again.
    Short(Limit),
}

pub struct Look<'a, S> {
    pub shared: &'a Shared<'a>,
    pub policy: &'a Policy,
    pub system: &'a S,
}

impl<S: System> Look<'_, S> {
    /// For a process that has grown, and works for the statement of this leader.
    pub fn at_limits_of(&self, leader: &Process, resource: Resource) -> Finding {
        let (mut statements, mut allowance) = (None, Bytes::MAX);
        for limit in Limit::all_of(leader, resource, self.policy) {
            let all = statements
                .get_or_insert_with(|| statements::all(self.shared.processes, self.system));
            let is_member = |it: &&Statement| Group::all_of(it.process).any(|it| it == limit.group);
            match self.at(limit, &Vec::from_iter(all.iter().filter(is_member))) {
                Finding::Enough(more) => allowance = allowance.min(more),
                short => return short,
            }
        }
        Finding::Enough(allowance)
    }

    /// For the watch. It also repeats the stop of each statement that has outlived one.
    pub fn at_every_limit(&self) {
        let all = statements::all(self.shared.processes, self.system);
        let mut groups = HashMap::<_, Vec<_>>::new();
        for statement in &all {
            Group::all_of(statement.process)
                .for_each(|it| groups.entry(it).or_default().push(statement));
            if statement.is_open && statement.process.holding.stopped_at(statement.since).is_some()
            {
                self.system.prod(statement.leader);
            }
        }
        for (&group, members) in &groups {
            for limit in
                Resource::ALL.into_iter().filter_map(|it| Limit::of(group, it, self.policy))
            {
                self.at(limit, members);
            }
        }
    }

    /// Goes by what the statements have made known, and measures them only before it stops one.
    fn at(&self, limit: Limit, members: &[&Statement]) -> Finding {
        let holders = known(members, limit.resource);
        if limit.size.is_none() && holders.iter().all(|it| it.size < MATERIAL) {
            return Finding::Enough(MATERIAL / 4);
        }
        let bounds = self.bounds(limit);
        let spare =
            bounds.iter().map(|(bound, _)| bound.spare(&holders)).min().unwrap_or(Bytes::MAX);
        // So small a part that all can take it at once. A guard that is short for other reasons
        // allows the same.
        let allowance = spare.saturating_abs() / (64 + 4 * holders.len() as Bytes);
        let (now, choosing) = (self.system.now(), &self.shared.fixed.choosing);
        let is_disk_guard = limit.size.is_none() && limit.resource == Resource::Temp;
        if is_disk_guard && spare >= 0 {
            choosing.disk_relieved_at.store(0, Relaxed);
        }

        let choices =
            bounds.iter().map(|&(bound, _)| choice::choose(&holders, bound, limit.mode, now));
        let is_short = match choices.into_iter().find(|&it| it != Choice::Nobody) {
            None => return Finding::Enough(allowance),
            Some(Choice::Await) => true,
            // Some file systems take a while to free what was deleted.
            Some(_)
                if is_disk_guard && now - choosing.disk_relieved_at.load(Relaxed) < PATIENCE =>
            {
                true
            }
            Some(_)
                if limit.resource == Resource::Temp
                    && now < choosing.list_again_at.load(Relaxed) =>
            {
                false
            }
            Some(_) => {
                choosing.begin(now).is_none_or(|_lease| self.measure_and_choose(limit, members))
            }
        };
        if is_short && limit.mode == Mode::Enforce {
            Finding::Short(limit)
        } else {
            Finding::Enough(0)
        }
    }

    /// Each with the device that it is about, if it is about one.
    fn bounds(&self, limit: Limit) -> Vec<(Bound, Option<u64>)> {
        match (limit.size, limit.resource) {
            (Some(size), _) => vec![(Bound::Total(size), None)],
            (None, Resource::Memory) => {
                Vec::from_iter(self.system.memory_room().map(|room| (Bound::Room(room), None)))
            }
            (None, Resource::Temp) => Vec::from_iter(self.system.disks().iter().map(|disk| {
                let reserve = self.policy.settings.min_free_disk.of(disk.size);
                (Bound::Room(Room { free: disk.free, reserve }), Some(disk.device))
            })),
        }
    }

    /// Returns whether the limit is exceeded, and a statement is to blame.
    fn measure_and_choose(&self, limit: Limit, members: &[&Statement]) -> bool {
        let listing = (limit.resource == Resource::Temp).then(|| self.list_files(members));
        if listing.is_none() {
            members.iter().filter(|it| it.is_open).for_each(|it| it.measure_memory(self.system));
        }
        for (bound, device) in self.bounds(limit) {
            let holders = match listing.as_ref().zip(device) {
                None => known(members, limit.resource),
                Some((listing, device)) => Vec::from_iter(members.iter().map(|statement| {
                    let files =
                        statement.files(listing, self.system).filter(|it| it.device == device);
                    statement.as_holder(files.map(|it| it.size).sum())
                })),
            };
            match choice::choose(&holders, bound, limit.mode, self.system.now()) {
                Choice::Nobody => continue,
                Choice::Await => {}
                Choice::Stop(at) => {
                    let (held, total) = (holders[at].size, choice::total(holders.iter()));
                    let budget = limit.budget();
                    let verdict = Verdict { budget, resource: limit.resource, held, total, bound };
                    self.pass(verdict, limit.mode, members[at]);
                }
            }
            return true;
        }
        if let Some(listing) = listing {
            let rest = listing.count() as Nanos * REST_AFTER_LISTING;
            self.shared.fixed.choosing.list_again_at.store(self.system.now() + rest, Relaxed);
        }
        false
    }

    /// Replaces what the statements have written with what they still hold.
    fn list_files(&self, members: &[&Statement]) -> Listing {
        let before = known(members, Resource::Temp);
        let listing = Listing::take(self.system);
        for (statement, before) in members.iter().zip(before) {
            let held = statement.temp(&listing, self.system);
            if statement.process.since.load(Relaxed) == statement.since {
                statement.process.holding.temp.fetch_add(held - before.size, Relaxed);
            }
        }
        listing
    }

    fn pass(&self, verdict: Verdict, mode: Mode, victim: &Statement) {
        let now = self.system.now();
        if mode != Mode::Enforce {
            victim.process.holding.warn(victim.since, verdict);
        } else {
            victim.process.holding.stop(victim.since, verdict, now);
            if verdict.budget.is_none() && verdict.resource == Resource::Temp {
                self.shared.fixed.choosing.disk_relieved_at.store(now, Relaxed);
            }
        }
        self.system.prod(victim.leader);
    }
}

fn known(statements: &[&Statement], resource: Resource) -> Vec<Holder> {
    let size = |statement: &Statement| match resource {
        Resource::Memory => statement.memory(),
        Resource::Temp => statement.process.holding.temp.load(Relaxed).max(0),
    };
    statements.iter().map(|it| it.as_holder(size(it))).collect()
}
