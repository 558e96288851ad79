//! Who goes next, among the waiters of one priority.
//!
//! The workload that has had the least CPU goes first. Workloads wait in a ring with a place for each
//! few milliseconds of CPU received, so finding that one takes the same time however many there are.

use super::Seat;
use super::list::{Link, Linked, List};
use crate::base::time::Nanos;
use crate::guards::cpu::constants::{SLICE, YOUNG_PER_OLD};
use bytemuck::Zeroable;

const WORKLOADS: usize = 4096;
/// How far from its hash a workload may live. With no room there, it shares an entry.
const NEIGHBOURS: usize = 16;
const PLACES: usize = u64::BITS as usize;
const CPU_PER_PLACE: Nanos = SLICE / 4;
/// No workload counts as further ahead or behind, which keeps them all on the ring.
const MOST_APART: Nanos = (PLACES as Nanos - 2) * CPU_PER_PLACE;

#[derive(Clone, Copy, Zeroable)]
struct Workload {
    id: u64,
    /// The CPU that it has received, on a scale shared with the others.
    received: Nanos,
    /// Its statements that wait or hold a turn.
    members: u32,
    young: List,
    old: List,
    young_in_a_row: u8,
    /// In the ring, while it has waiters.
    place: u8,
    link: Link,
}

impl Linked for Workload {
    fn link(&mut self) -> &mut Link {
        &mut self.link
    }
}

impl Workload {
    fn has_waiters(&self) -> bool {
        !self.young.is_empty() || !self.old.is_empty()
    }
}

#[derive(Zeroable)]
pub(super) struct FairQueue {
    /// What the workload that went last had received. A newcomer starts a slice behind that.
    floor: Nanos,
    /// A bit for each place of the ring that has workloads.
    occupied: u64,
    /// How many workloads have members.
    pub active: u32,
    ring: [List; PLACES],
    workloads: [Workload; WORKLOADS],
}

impl FairQueue {
    pub fn is_empty(&self) -> bool {
        self.occupied == 0
    }

    /// Returns the workload's entry, which stays its own until [`Self::leave`].
    pub fn join(&mut self, id: u64) -> usize {
        let nearby = || (0..NEIGHBOURS).map(|step| (id as usize % WORKLOADS + step) % WORKLOADS);
        let at = nearby().find(|&at| self.workloads[at].id == id).unwrap_or_else(|| {
            let unused = nearby().filter(|&at| self.workloads[at].members == 0);
            let Some(at) = unused.min_by_key(|&at| self.workloads[at].received) else {
                return id as usize % WORKLOADS;
            };
            self.workloads[at] = Workload { id, ..Workload::zeroed() };
            at
        });
        let workload = &mut self.workloads[at];
        if workload.members == 0 {
            // One with a single statement comes anew for each turn, and must not lose its lead by that.
            workload.received = workload.received.max(self.floor - SLICE);
            self.active += 1;
        }
        workload.members += 1;
        at
    }

    pub fn leave(&mut self, workload: usize) {
        self.workloads[workload].members -= 1;
        self.active -= u32::from(self.workloads[workload].members == 0);
    }

    pub fn charge(&mut self, workload: usize, cpu: Nanos) {
        self.change(workload, |it| it.received += cpu);
    }

    pub fn push(&mut self, seats: &mut [Seat], seat: usize) {
        let Seat { workload, is_young, .. } = seats[seat];
        self.change(workload, |it| {
            if is_young { &mut it.young } else { &mut it.old }.push(seats, seat)
        });
    }

    pub fn remove(&mut self, seats: &mut [Seat], seat: usize) {
        let Seat { workload, is_young, .. } = seats[seat];
        self.change(workload, |it| {
            if is_young { &mut it.young } else { &mut it.old }.remove(seats, seat)
        });
    }

    /// The seat that is next.
    pub fn first(&self) -> Option<usize> {
        let start = place_of(self.floor);
        let ahead = self.occupied.rotate_right(start as u32).trailing_zeros() as usize;
        let workload = &self.workloads[self.ring[(start + ahead) % PLACES].first()?];
        let old = workload.old.first().filter(|_| workload.young_in_a_row >= YOUNG_PER_OLD);
        old.or(workload.young.first()).or(workload.old.first())
    }

    /// Whether the next in line has received at least this much less than `workload`.
    pub fn has_one_behind(&self, seats: &[Seat], workload: usize, by: Nanos) -> bool {
        let received = |at: usize| self.workloads[at].received;
        self.first().is_some_and(|next| received(seats[next].workload) + by <= received(workload))
    }

    /// Takes out the seat that [`Self::first`] gave, and charges its workload in advance.
    pub fn take(&mut self, seats: &mut [Seat], seat: usize, slice: Nanos) {
        let Seat { workload, is_young, .. } = seats[seat];
        self.floor = self.floor.max(self.workloads[workload].received);
        self.change(workload, |it| {
            if is_young { &mut it.young } else { &mut it.old }.remove(seats, seat);
            it.young_in_a_row = if is_young { it.young_in_a_row.saturating_add(1) } else { 0 };
            it.received += slice;
        });
    }

    /// Keeps the workload's place in the ring true.
    fn change(&mut self, at: usize, change: impl FnOnce(&mut Workload)) {
        let workload = &mut self.workloads[at];
        let old = workload.has_waiters().then_some(usize::from(workload.place));
        workload.received = workload.received.max(self.floor - MOST_APART);
        change(workload);
        workload.received = workload.received.min(self.floor + MOST_APART);
        let new = workload.has_waiters().then_some(place_of(workload.received.max(self.floor)));
        if old == new {
            return;
        }
        if let Some(old) = old {
            self.ring[old].remove(&mut self.workloads, at);
            self.occupied &= !(u64::from(self.ring[old].is_empty()) << old);
        }
        if let Some(new) = new {
            self.workloads[at].place = new as u8;
            self.ring[new].push(&mut self.workloads, at);
            self.occupied |= 1 << new;
        }
    }
}

fn place_of(received: Nanos) -> usize {
    (received / CPU_PER_PLACE) as usize % PLACES
}
