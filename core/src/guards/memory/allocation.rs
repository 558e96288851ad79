//! The `memory` guard's backstop: whether Postgres may allocate more.
//!
//! The parser has no checkpoints, and one call can copy a gigabyte. So the guard also sees
//! allocations beforehand. It refuses only well past the point at which a checkpoint would stop a
//! statement, since it cannot wait for a larger statement to be stopped instead.

use super::choice::{self, Bound, Candidate, MATERIAL};
use super::holding::ProcessUse;
use super::look::{Limit, LimitCheck};
use super::own::{OwnUse, worth_returning};
use super::{Resource, System, Verdict};
use crate::base::ids::ProcessId;
use crate::base::size::{Bytes, MEGABYTE};
use crate::base::time::{MILLISECOND, Nanos};
use crate::measure::process::Process;
use crate::policy::config::Mode;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// The guard hears of allocations each time they add up to this much.
pub const STEP: Bytes = MEGABYTE;
/// One message may allocate this much without a check, and so without a system call.
const UNCHECKED: Bytes = 2 * MEGABYTE;
/// A check that finds plenty allows more, up to this much and for this long.
const MOST_ALLOWANCE: (Bytes, Nanos) = (64 * MEGABYTE, 50 * MILLISECOND);

#[derive(Default)]
pub struct Allocations {
    message: Message,
    /// The private memory when an open cursor first took much. A cursor's pieces count together.
    before_cursor: Option<Bytes>,
}

#[derive(Default)]
struct Message {
    id: i64,
    /// Allocated since the last check.
    unchecked: Bytes,
    allowance: (Bytes, Nanos),
    runs_cursor: bool,
    is_exempt: Option<bool>,
    /// How much freed memory is worth giving back to the system when the message ends.
    return_from: Option<Bytes>,
}

impl Allocations {
    fn message(&mut self, id: i64) -> &mut Message {
        if self.message.id != id {
            self.message = Message { id, ..Message::default() };
        }
        &mut self.message
    }

    pub fn note_cursor_run(&mut self, message: i64) {
        self.message(message).runs_cursor = true;
    }

    pub fn note_closed_cursor(&mut self) {
        self.before_cursor = None;
    }

    /// Whether the message matches an exempt rule. `find` may read megabytes, so it runs only once.
    pub fn is_exempt(&mut self, find: impl FnOnce() -> bool) -> bool {
        *self.message.is_exempt.get_or_insert_with(find)
    }

    /// Counts what was asked for since the last call, and returns whether [`Self::check`] must follow.
    pub fn needs_check(&mut self, message: i64, asked: Bytes, now: Nanos) -> bool {
        let message = self.message(message);
        let (allowance, until) = message.allowance;
        message.unchecked += asked;
        message.is_exempt != Some(true)
            && message.unchecked > if now < until { allowance.max(UNCHECKED) } else { UNCHECKED }
    }

    /// Returns the reason to refuse the request, if there is one. [`Self::release`] must follow.
    pub fn check(
        &mut self,
        check: &LimitCheck<impl System>,
        (me, own): (ProcessId, &mut OwnUse),
        request: Bytes,
    ) -> Option<Verdict> {
        let (system, processes) = (check.system, check.shared.processes);
        self.message.unchecked = 0;
        let limit = Limit::of_memory_guard(check.policy).filter(|it| it.mode == Mode::Enforce)?;
        let private = system.own_memory()?.private;
        let guess = own.last_private().clamp(private - 2 * UNCHECKED, private);
        let mut before = *own.before_message.get_or_insert(guess);
        if self.message.runs_cursor {
            before = before.min(*self.before_cursor.get_or_insert(before));
        }
        let (held, mine) = ((private - before).max(0), &processes[me as usize].holding);
        self.message.return_from = Some(worth_returning(limit));
        mine.for_message.store(held, Relaxed);
        // Published before the others are read, so that two requests never count on the same room.
        mine.promised.store(if request > UNCHECKED { private + request } else { 0 }, SeqCst);

        let others = || (0..).zip(processes).filter(|&(id, _)| id != me);
        let unfilled: Bytes = others().map(|(id, it)| unfilled(id, &it.holding, system)).sum();
        let sizes = others().map(|(_, it)| taken(it, processes)).chain([held]);
        let candidates =
            Vec::from_iter(sizes.map(|size| Candidate { size, ..Candidate::default() }));
        let total = choice::total(candidates.iter());
        let (bound, spare, least) = match limit.size {
            Some(size) => {
                let spare = (size + size / 4 - total).min(2 * size - total - unfilled - request);
                (Bound::Total(size), spare, MATERIAL.min(size / 4))
            }
            None => {
                let room = system.memory_room()?;
                let spare = room.free - room.reserve / 2 - unfilled - request;
                (Bound::Room(room), spare, Bound::Room(room).least(&candidates))
            }
        };
        self.message.allowance =
            ((spare / 64).min(MOST_ALLOWANCE.0), system.now() + MOST_ALLOWANCE.1);
        let (held, total) = (held + request, total + request);
        (spare < 0 && held >= least).then(|| {
            mine.promised.store(0, Relaxed);
            // Postgres tries again at once with smaller blocks, and each must be checked.
            (self.message.unchecked, self.message.return_from) = (UNCHECKED, Some(0));
            Verdict { budget: None, resource: Resource::Memory, held, total, bound }
        })
    }

    /// When the message has ended, before [`OwnUse::release`].
    pub fn release(&mut self, own: &OwnUse, mine: &ProcessUse, system: &impl System) {
        if let Some((before, much)) = own.before_message.zip(self.message.return_from.take())
            && system.own_memory().is_some_and(|it| it.private - before >= much)
        {
            system.return_free_memory();
        }
        withdraw(mine);
    }
}

/// Takes a process's allocations out of what the others count.
pub fn withdraw(mine: &ProcessUse) {
    mine.for_message.store(0, Relaxed);
    mine.promised.store(0, Relaxed);
}

/// What a process was allowed to allocate, and the kernel does not count yet.
fn unfilled(id: ProcessId, process: &ProcessUse, system: &impl System) -> Bytes {
    match process.promised.load(SeqCst) {
        0 => 0,
        promised => system.private_memory(id).map_or(0, |private| (promised - private).max(0)),
    }
}

/// What a process has taken for a guarded statement, by its last checkpoint or allocation.
fn taken(process: &Process, all: &[Process]) -> Bytes {
    let (holding, leader) = (&process.holding, &all[process.holding.leader() as usize]);
    let since = holding.statement.load(Relaxed);
    let counts = since != 0
        && since == leader.since.load(Relaxed)
        && leader.activity.is_guarded.load(Relaxed);
    holding.for_message.load(Relaxed).max(if counts { holding.private_taken() } else { 0 })
}
