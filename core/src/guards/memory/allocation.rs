//! The `memory` guard's backstop: whether Postgres may allocate more.
//!
//! The parser has no checkpoints, and one call can copy a gigabyte. So the guard also sees
//! allocations beforehand. It refuses only well past the point at which a checkpoint would stop a
//! statement, since it cannot wait for a larger statement to be stopped instead.

use super::{MemoryGuard, MemoryKernel, Ram, worth_returning};
use crate::base::size::{Bytes, MEGABYTE, describe};
use crate::base::time::{MILLISECOND, Nanos};
use crate::decisions::{Decision, Verb};
use crate::guards::holdings::choice::{self, Bound, Contender, MATERIAL};
use crate::guards::holdings::{HoldingLimit, LimitCheck, Overuse, Sharers};
use crate::guards::{Client, Stage};
use crate::policy::GuardName;
use crate::policy::config::Mode;
use crate::policy::rules::Matches;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// The guard hears of allocations each time they add up to this much.
pub const STEP: Bytes = MEGABYTE;
/// One message may allocate this much without a check, and so without a system call.
const UNCHECKED: Bytes = 2 * MEGABYTE;
/// A check that finds plenty allows more, up to this much and for this long.
const MOST_ALLOWANCE: (Bytes, Nanos) = (64 * MEGABYTE, 50 * MILLISECOND);

#[derive(Clone, Default)]
pub struct Allocations {
    message: MessageAllocations,
    /// The private memory before the client's message, once that has had a check.
    pub(super) before_message: Option<Bytes>,
    /// The private memory when an open cursor first took much. A cursor's pieces count together.
    before_cursor: Option<Bytes>,
}

#[derive(Clone, Default)]
struct MessageAllocations {
    id: i64,
    /// Allocated since the last check.
    unchecked: Bytes,
    allowance: (Bytes, Nanos),
    runs_cursor: bool,
    is_exempt: Option<bool>,
}

impl Allocations {
    fn message(&mut self, id: i64) -> &mut MessageAllocations {
        if self.message.id != id {
            self.message = MessageAllocations { id, ..MessageAllocations::default() };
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
}

impl<K: MemoryKernel> MemoryGuard<K> {
    /// Counts what was asked for since the last call. Returns whether [`Self::check_allocation`] must follow.
    pub fn count_allocations(&mut self, message: i64, asked: Bytes, now: Nanos) -> bool {
        let message = self.allocations.message(message);
        let (allowance, until) = message.allowance;
        message.unchecked += asked;
        // Only a client's backend and a parallel worker have ever measured themselves.
        self.memory.private > 0
            && message.is_exempt != Some(true)
            && message.unchecked > if now < until { allowance.max(UNCHECKED) } else { UNCHECKED }
    }

    /// Returns the reason to refuse the request, if there is one.
    pub fn check_allocation(&mut self, by: LimitCheck, request: Bytes) -> Option<Overuse> {
        let (Ram { kernel, uses }, own) = (&self.ledger.resource, &mut self.allocations);
        own.message.unchecked = 0;
        let is_exempt =
            by.of_leader().open_activity().is_some_and(|it| !it.is_guarded.load(Relaxed));
        let limit = HoldingLimit::of::<Ram<K>>(Sharers::Guarded, by.policy);
        let limit = limit.filter(|it| it.mode == Mode::Enforce && !is_exempt)?;
        let private = kernel.own_memory().private;
        let mut before = *own
            .before_message
            .get_or_insert(self.memory.private.clamp(private - 2 * UNCHECKED, private));
        if own.message.runs_cursor {
            before = before.min(*own.before_cursor.get_or_insert(before));
        }
        let (held, mine) = ((private - before).max(0), &uses[by.process as usize]);
        self.return_from = Some(worth_returning(limit));
        mine.for_message.store(held, Relaxed);
        // Published before the others are read, so that two requests never count on the same room.
        mine.promised.store(if request > UNCHECKED { private + request } else { 0 }, SeqCst);

        // What each process has taken, by its last allocation or checkpoint.
        let mut sizes = Vec::from_iter(uses.iter().map(|it| it.for_message.load(Relaxed)));
        for statement in self.ledger.statements(by.shared, by.now) {
            if statement.is_open
                && by.shared.processes[statement.leader as usize].activity.is_guarded.load(Relaxed)
            {
                statement
                    .processes
                    .iter()
                    .map(|&it| it as usize)
                    .for_each(|at| sizes[at] = sizes[at].max(uses[at].taken()));
            }
        }
        sizes[by.process as usize] = held;
        // What the others were allowed to allocate, and the kernel does not count yet.
        let promises = (0..).zip(*uses).map(|(id, it)| (id, it.promised.load(SeqCst)));
        let unfilled: Bytes = (promises.filter(|&(id, promised)| id != by.process && promised > 0))
            .filter_map(|(id, promised)| Some((promised - kernel.private_memory(id)?).max(0)))
            .sum();

        let contenders = Vec::from_iter(
            sizes.into_iter().map(|size| Contender { size, ..Contender::default() }),
        );
        let total = choice::total(contenders.iter());
        let (bound, spare, least) = match limit.size {
            Some(size) => {
                let spare = (size + size / 4 - total).min(2 * size - total - unfilled - request);
                (Bound::Total(size), spare, MATERIAL.min(size / 4))
            }
            None => {
                let room = kernel.room()?;
                let spare = room.free - room.reserve / 2 - unfilled - request;
                (Bound::Room(room), spare, Bound::Room(room).least(&contenders))
            }
        };
        own.message.allowance = ((spare / 64).min(MOST_ALLOWANCE.0), by.now + MOST_ALLOWANCE.1);
        (spare < 0 && held + request >= least).then(|| {
            mine.forget_allocations();
            // Postgres tries again at once with smaller blocks, and each must be checked.
            (own.message.unchecked, self.return_from) = (UNCHECKED, Some(MEGABYTE));
            Overuse { budget: None, held: held + request, total: total + request, bound }
        })
    }

    /// Fails the statement whose allocation was refused.
    pub fn refuse_allocation(client: &mut Client, overuse: Overuse) {
        let (needed, limit) = (describe(overuse.held), overuse.in_words::<Ram<K>>());
        let detail = format!("The statement would have held {needed} of memory. {limit}");
        let stop = Decision::by_guard(GuardName::Memory, Mode::Enforce, Verb::Stop);
        overuse.decide::<Ram<K>>(client, stop.explained(detail, overuse.hint()));
    }
}

/// A statement that is still being parsed or planned has not been matched with the rules yet.
pub fn is_exempt(client: &Client) -> bool {
    let mut matches = Matches::default();
    client.policy.rules.find(client.facts, client.shared.host.date(), &mut matches);
    if client.stage == Stage::Running { !client.is_guarded } else { matches.is_exempt_from_all() }
}
