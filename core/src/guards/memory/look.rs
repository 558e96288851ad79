//! Compares what statements hold with their limits, and stops or warns the one that is chosen.

use super::choice::{self, Bound, Candidate, Choice, MATERIAL, PATIENCE};
use super::statements::{self, Listing, Statement};
use super::{Group, Resource, Room, System, Verdict, kept_memory};
use crate::base::ids::{BudgetId, ProcessId};
use crate::base::size::Bytes;
use crate::base::time::{MICROSECOND, MILLISECOND, Nanos};
use crate::layout::Shared;
use crate::measure::process::Process;
use crate::policy::config::Mode;
use crate::policy::{GuardName, Policy};
use std::sync::atomic::Ordering::{Relaxed, Release};

/// How long a reading of the machine's memory holds, if it showed twice the reserve free.
const PLENTY_LASTS: Nanos = 10 * MILLISECOND;
/// After a listing that stopped nobody, the next waits this long for each file that was listed.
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

    pub(super) fn of_memory_guard(policy: &Policy) -> Option<Self> {
        Self::of(Group::Guarded, Resource::Memory, policy)
    }

    fn is_on_machine_memory(self) -> bool {
        self.size.is_none() && self.resource == Resource::Memory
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
                (settings.protect.mode(GuardName::Memory), size)
            }
            (Group::Guarded, Resource::Temp) => (settings.protect.mode(GuardName::Disk), None),
        };
        (settings.enabled && mode != Mode::Off).then_some(Self { group, resource, mode, size })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finding {
    /// Each statement may grow by this much before it checks again.
    Enough(Bytes),
    /// A statement that grows must pause, and check again.
    Short(Limit),
}

pub struct LimitCheck<'a, S> {
    pub shared: &'a Shared<'a>,
    pub policy: &'a Policy,
    pub system: &'a S,
}

impl<S: System> LimitCheck<'_, S> {
    /// For a process that has grown, and works for the statement of this leader.
    pub fn limits_of(&self, leader: &Process, resource: Resource) -> Finding {
        let (mut statements, mut allowance) = (None, Bytes::MAX);
        for limit in Limit::all_of(leader, resource, self.policy) {
            let all = statements
                .get_or_insert_with(|| statements::all(self.shared.processes, self.system));
            match self.limit(limit, all) {
                Finding::Enough(more) => allowance = allowance.min(more),
                short => return short,
            }
        }
        Finding::Enough(allowance)
    }

    /// Goes by what the statements have published, and measures them only before it stops one.
    pub(super) fn limit(&self, limit: Limit, all: &[Statement]) -> Finding {
        let is_member = |it: &&Statement| Group::all_of(it.process).any(|it| it == limit.group);
        let members = &Vec::from_iter(all.iter().filter(is_member));
        let mut candidates = published(members, limit.resource);
        candidates.extend(self.kept(limit).iter().map(|&(_, it)| it));
        if limit.size.is_none() && choice::total(candidates.iter()) < MATERIAL {
            return Finding::Enough(MATERIAL / 4);
        }
        // So small a part that all can take it at once.
        let parts = 64 + 4 * candidates.len() as Bytes;
        let (now, choosing) = (self.system.now(), &self.shared.fixed.choosing);
        if limit.is_on_machine_memory() && now < choosing.plenty_until.load(Relaxed) {
            return Finding::Enough(choosing.plenty.load(Relaxed) / parts);
        }
        let bounds = self.bounds(limit);
        let spare =
            bounds.iter().map(|(bound, _)| bound.spare(&candidates)).min().unwrap_or(Bytes::MAX);
        if let [(Bound::Room(room), None)] = bounds[..]
            && spare >= room.reserve
        {
            choosing.plenty.store(spare, Relaxed);
            choosing.plenty_until.store(now + PLENTY_LASTS, Relaxed);
        }
        // A guard that is short for other reasons allows the same part of the shortage.
        let allowance = spare.saturating_abs() / parts;
        let is_disk_guard = limit.size.is_none() && limit.resource == Resource::Temp;
        if is_disk_guard && spare >= 0 {
            choosing.disk_relieved_at.store(0, Relaxed);
        }

        let choices =
            bounds.iter().map(|&(bound, _)| choice::choose(&candidates, bound, limit.mode, now));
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

    /// What connections keep between statements, as far as it counts towards this limit.
    fn kept(&self, limit: Limit) -> Vec<(ProcessId, Candidate)> {
        let of = |process: &Process| match (limit.group, limit.resource) {
            (Group::Bucket { .. }, Resource::Temp) => {
                let size = process.holding.kept_files.of(limit.group);
                (size > 0).then(|| Candidate {
                    size,
                    cannot_be_stopped: true,
                    ..Default::default()
                })
            }
            _ if limit.is_on_machine_memory() => kept_memory::as_candidate(process, self.system),
            _ => None,
        };
        (0..).zip(self.shared.processes).filter_map(|(id, it)| Some((id, of(it)?))).collect()
    }

    /// A bound for each file system, with its device, or else a single one.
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
        let kept = self.kept(limit);
        for (bound, device) in self.bounds(limit) {
            let mut candidates = match listing.as_ref().zip(device) {
                None => published(members, limit.resource),
                Some((listing, device)) => Vec::from_iter(members.iter().map(|statement| {
                    let files =
                        statement.files(listing, self.system).filter(|it| it.device == device);
                    statement.as_candidate(files.map(|it| it.size).sum())
                })),
            };
            candidates.extend(kept.iter().map(|&(_, it)| it));
            match choice::choose(&candidates, bound, limit.mode, self.system.now()) {
                Choice::Nobody => continue,
                Choice::Await => {}
                Choice::Stop(at) => {
                    let (held, total) = (candidates[at].size, choice::total(candidates.iter()));
                    let budget = limit.budget();
                    let verdict = Verdict { budget, resource: limit.resource, held, total, bound };
                    match members.get(at) {
                        Some(statement) => self.stop(verdict, limit.mode, statement),
                        None => self.close(verdict, limit.mode, kept[at - members.len()].0),
                    }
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
        let before = published(members, Resource::Temp);
        let listing = Listing::take(self.system);
        for (statement, before) in members.iter().zip(before) {
            let held = statement.temp(&listing, self.system);
            if statement.process.since.load(Relaxed) == statement.since {
                statement.process.holding.temp.fetch_add(held - before.size, Relaxed);
            }
        }
        listing
    }

    fn close(&self, verdict: Verdict, mode: Mode, connection: ProcessId) {
        let kept = &self.shared.processes[connection as usize].holding.kept_memory;
        kept.verdict.store(verdict);
        match mode {
            Mode::Enforce => kept.closing_since.store(self.system.now(), Release),
            _ => kept.is_warned.store(true, Release),
        }
        self.system.prod(connection);
    }

    fn stop(&self, verdict: Verdict, mode: Mode, victim: &Statement) {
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

/// For the watch: prods each statement that is still running after it was stopped.
pub fn repeat_stops(processes: &[Process], system: &impl System) {
    for (id, process) in (0..).zip(processes) {
        let since = process.since.load(Relaxed);
        if since != 0 && process.holding.stopped_at(since).is_some() {
            system.prod(id);
        }
    }
}

fn published(statements: &[&Statement], resource: Resource) -> Vec<Candidate> {
    let size = |statement: &Statement| match resource {
        Resource::Memory => statement.memory(),
        Resource::Temp => statement.process.holding.temp.load(Relaxed).max(0),
    };
    statements.iter().map(|it| it.as_candidate(size(it))).collect()
}
