//! Memory that a connection keeps between statements: caches, prepared statements and cursors.
//!
//! Stopping a statement frees none of it. So when the machine is short of memory and a connection
//! keeps more than any statement holds, the guard closes that connection. Under a `memory_limit` it
//! only reports one that keeps more than the limit.

use super::{MemoryGuard, MemoryKernel, Ram};
use crate::base::ids::ProcessId;
use crate::base::size::{Bytes, MEGABYTE, describe};
use crate::base::time::{MILLISECOND, Nanos, SECOND};
use crate::decisions::{Decision, Verb};
use crate::guards::Client;
use crate::guards::holdings::choice::{Bound, Contender, PATIENCE};
use crate::guards::holdings::{Finding, HoldingLimit, LimitCheck, Overuse, SharedOveruse, Sharers};
use crate::policy::GuardName;
use crate::policy::config::Mode;
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64};

/// Any connection's caches may be this large, and a new one would soon have them again.
const ORDINARY: Bytes = 4 * MEGABYTE;
/// From a process's last callback until the kernel has its memory back.
const EXIT_TAKES: Nanos = 100 * MILLISECOND;
/// An exempt connection that was chosen is left out of the count for this long.
const SPARED_FOR: Nanos = 10 * SECOND;

#[derive(Zeroable)]
pub(super) struct SharedKeptMemory {
    size: AtomicI64,
    /// When the connection was told to close, or zero.
    closing_since: AtomicI64,
    is_warned: AtomicBool,
    overuse: SharedOveruse,
}

impl SharedKeptMemory {
    pub fn as_contender(&self, now: Nanos) -> Option<Contender> {
        let size = Some(self.size.load(Relaxed)).filter(|&size| size >= ORDINARY)?;
        let stopped_at = Some(self.closing_since.load(Relaxed)).filter(|&since| since != 0);
        let (is_warned, cannot_be_stopped) = (self.is_warned.load(Relaxed), false);
        let is_gone_or_stuck = stopped_at.is_some_and(|since| now - since >= PATIENCE);
        (!is_gone_or_stuck).then_some(Contender { size, stopped_at, is_warned, cannot_be_stopped })
    }

    pub fn choose(&self, overuse: Overuse, mode: Mode, now: Nanos) {
        self.overuse.store(overuse);
        match mode {
            Mode::Enforce => self.closing_since.store(now, Release),
            _ => self.is_warned.store(true, Release),
        }
    }

    /// After a closing, others go on waiting a moment for the memory, so that they close nobody else.
    pub fn exit(&self, now: Nanos) {
        match self.closing_since.load(Relaxed) {
            0 => self.clear(),
            _ => self.closing_since.store(now - PATIENCE + EXIT_TAKES, Relaxed),
        }
    }

    fn clear(&self) {
        self.size.store(0, Relaxed);
        self.closing_since.store(0, Relaxed);
        self.is_warned.store(false, Relaxed);
    }
}

#[derive(Clone, Default)]
pub(super) struct KeptMemory {
    at_login: Bytes,
    /// The connection checks the limit again once it keeps this much.
    check_at: Bytes,
    spared_until: Nanos,
    has_reported: bool,
}

impl<K: MemoryKernel> MemoryGuard<K> {
    pub fn at_login(&mut self, process: ProcessId) {
        self.memory.private = self.ledger.resource.kernel.own_memory().private;
        self.kept.at_login = self.memory.private;
        self.use_of(process).kept.clear();
    }

    /// For a connection that has grown in short statements. That must not be put down to the next long one.
    pub fn measure_between_statements(&mut self, by: LimitCheck) {
        self.memory.private = self.ledger.resource.kernel.own_memory().private;
        self.publish_kept_memory(by);
    }

    pub(super) fn publish_kept_memory(&mut self, by: LimitCheck) {
        let (shared, kept) = (&self.use_of(by.process).kept, &mut self.kept);
        let size = if by.now < kept.spared_until { 0 } else { self.memory.private - kept.at_login };
        kept.check_at -= (shared.size.swap(size, Relaxed) - size).max(0);
        let limit = HoldingLimit::of::<Ram<K>>(Sharers::Guarded, by.policy);
        let Some(limit) = limit.filter(|_| size >= kept.check_at.max(ORDINARY)) else { return };
        match limit.size {
            Some(most) if size > most && !kept.has_reported => {
                let overuse =
                    Overuse { budget: None, held: size, total: size, bound: Bound::Total(most) };
                shared.choose(overuse, Mode::Warn, by.now);
                by.of_leader().ask();
                by.shared.host.prod(by.process);
            }
            Some(_) => {}
            None => {
                if let Finding::Enough(more) = self.ledger.check(by, [limit]) {
                    kept.check_at = size + more.min(16 * MEGABYTE);
                }
            }
        }
    }

    /// Closes or reports the connection, if it has been chosen and the reason still holds.
    pub(super) fn answer_for_kept_memory(&mut self, client: &mut Client) {
        let (shared, kernel) = (&self.use_of(client.process).kept, &self.ledger.resource.kernel);
        let is_closing = shared.closing_since.load(Acquire) != 0;
        if !is_closing && (self.kept.has_reported || !shared.is_warned.load(Acquire)) {
            return;
        }
        kernel.return_free_memory();
        let (overuse, mode) = (shared.overuse.load(), client.mode(GuardName::Memory));
        let has_shrunk = kernel.own_memory().private - self.kept.at_login <= overuse.held / 2;
        if has_shrunk || mode == Mode::Off || (is_closing && mode != Mode::Enforce) {
            self.kept.spared_until = if has_shrunk { 0 } else { client.now + SPARED_FOR };
            return shared.clear();
        }
        self.kept.has_reported = true;
        // A warning would reach the client while it is idle, or in the middle of a row.
        let report = Decision::by_guard(GuardName::Memory, mode, Verb::Report);
        let (decision, limit) = match overuse.bound {
            Bound::Total(most) => (
                report.saying("reports this connection"),
                format!("memory_limit is {}.", describe(most)),
            ),
            _ if is_closing => (
                Decision::by_guard(GuardName::Memory, mode, Verb::Close),
                overuse.in_words::<Ram<K>>(),
            ),
            _ => (report.saying("would have closed this connection"), overuse.in_words::<Ram<K>>()),
        };
        let detail = format!(
            "The connection kept {} of memory between statements. {limit}",
            describe(overuse.held)
        );
        let hint = "Close cursors, deallocate prepared statements, or give the pool's connections a shorter life.";
        overuse.decide::<Ram<K>>(client, decision.explained(detail, hint));
    }
}
