//! Watches, while we hold a backend back, for others that cannot go on until it does.

use crate::pg::{locks, process, snapshots};
use crate::shmem;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::gate::Blocking;
use traffic_control_core::health::Lsn;
use traffic_control_core::shared::ProcessId;
use traffic_control_core::time::{MILLISECOND, Nanos};

const LONGEST_GAP: Nanos = 200 * MILLISECOND;

pub struct Lookout {
    began: Nanos,
    pub next_look: Nanos,
    shortest_gap: Nanos,
    /// Replay waits only for the snapshots that there were when it stalled, so not for a later one.
    earlier_stall: Option<Lsn>,
}

impl Lookout {
    pub fn new(now: Nanos) -> Self {
        Self::with_shortest_gap(LONGEST_GAP, now)
    }

    /// The statements that hold the slots are often waiting for a queued writer's rows, and then
    /// nothing moves until it looks.
    pub fn in_queue(now: Nanos) -> Self {
        Self::with_shortest_gap(if process::has_written() { MILLISECOND } else { LONGEST_GAP }, now)
    }

    fn with_shortest_gap(shortest_gap: Nanos, now: Nanos) -> Self {
        let earlier_stall =
            snapshots::replay_stalled_at().filter(|_| snapshots::is_one_per_statement());
        Self { began: now, next_look: now + shortest_gap, shortest_gap, earlier_stall }
    }

    /// `None` if it is not yet time to.
    pub fn look(&mut self, now: Nanos) -> Option<Blocking> {
        if now < self.next_look {
            return None;
        }
        self.next_look = now + ((now - self.began) / 2).clamp(self.shortest_gap, LONGEST_GAP);
        Some(match self.blocks_others() {
            false => Blocking::Nobody,
            true if blocks_an_overdraft() => Blocking::Overdraft,
            true => Blocking::Others,
        })
    }

    pub fn blocks_others(&self) -> bool {
        locks::blocks_others()
            || snapshots::blocks_a_deferrable_reader()
            || snapshots::replay_stalled_at().is_some_and(|at| Some(at) != self.earlier_stall)
    }
}

fn blocks_an_overdraft() -> bool {
    let processes = shmem::segment().map_or(&[][..], |segment| segment.processes);
    (processes.iter().zip(0..)).any(|(other, id): (_, ProcessId)| {
        other.is_over_limit.load(Relaxed) && locks::blockers_of(id).contains(&process::me())
    })
}
