//! Memory that a connection keeps between statements: caches, prepared statements and cursors.
//!
//! Stopping a statement frees none of it. So when the machine is short of memory and a connection
//! keeps more than any statement holds, the guard closes that connection. Under a `memory_limit` it
//! only reports one that keeps more than the limit.

use super::choice::{Bound, Candidate, PATIENCE};
use super::holding::SharedKeptMemory;
use super::look::{Finding, Limit, LimitCheck};
use super::{Resource, System, Verdict, statements};
use crate::base::size::{Bytes, MEGABYTE};
use crate::base::time::{MILLISECOND, Nanos};
use crate::guards::Action;
use crate::measure::process::Process;
use crate::policy::config::Mode;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

/// Any connection's caches may be this large, and a new one would soon have them again.
const ORDINARY: Bytes = 4 * MEGABYTE;
/// From a process's last callback until the kernel has its memory back.
const EXIT_TAKES: Nanos = 100 * MILLISECOND;

pub(super) fn as_candidate(process: &Process, system: &impl System) -> Option<Candidate> {
    let kept = &process.holding.kept_memory;
    let size = Some(kept.size.load(Relaxed)).filter(|&size| size >= ORDINARY)?;
    let stopped_at = Some(kept.closing_since.load(Relaxed)).filter(|&since| since != 0);
    let is_warned = kept.is_warned.load(Relaxed);
    let is_gone_or_stuck = stopped_at.is_some_and(|since| system.now() - since >= PATIENCE);
    (!is_gone_or_stuck).then_some(Candidate {
        size,
        stopped_at,
        is_warned,
        cannot_be_stopped: false,
    })
}

pub struct KeptMemory<'a> {
    shared: &'a SharedKeptMemory,
    at_login: Bytes,
    /// It checks the limit again once it keeps this much.
    check_at: Bytes,
    has_warned: bool,
}

impl<'a> KeptMemory<'a> {
    pub fn new(shared: &'a SharedKeptMemory, at_login: Bytes) -> Self {
        shared.size.store(0, Relaxed);
        shared.closing_since.store(0, Relaxed);
        shared.is_warned.store(false, Relaxed);
        Self { shared, at_login, check_at: ORDINARY, has_warned: false }
    }

    /// Between statements. `private` is `None` if the guard does not cover the connection.
    pub fn update(&mut self, check: &LimitCheck<impl System>, private: Option<Bytes>) {
        let size = private.map_or(0, |it| (it - self.at_login).max(0));
        let shrunk_by = (self.shared.size.swap(size, Relaxed) - size).max(0);
        self.check_at = (self.check_at - shrunk_by).max(ORDINARY);
        let Some(limit) = Limit::of_memory_guard(check.policy).filter(|_| size >= self.check_at)
        else {
            return;
        };
        match limit.size {
            Some(most) if size > most => {
                let (resource, bound) = (Resource::Memory, Bound::Total(most));
                self.shared.verdict.store(Verdict {
                    budget: None,
                    resource,
                    held: size,
                    total: size,
                    bound,
                });
                self.shared.is_warned.store(true, Relaxed);
            }
            Some(_) => {}
            None => {
                let all = statements::all(check.shared.processes, check.system);
                if let Finding::Enough(more) = check.limit(limit, &all) {
                    self.check_at = size + more.min(16 * MEGABYTE);
                }
            }
        }
    }

    #[inline]
    pub fn has_verdict(&self) -> bool {
        self.shared.closing_since.load(Acquire) != 0
            || (self.shared.is_warned.load(Acquire) && !self.has_warned)
    }

    /// What to do about the verdict, if it still holds. `mode` is the guard's for this connection.
    pub fn answer(&mut self, mode: Mode, system: &impl System) -> Option<Action> {
        system.return_free_memory();
        let verdict = self.shared.verdict.load();
        let left = system.own_memory().unwrap_or_default().private - self.at_login;
        let is_closing = self.shared.closing_since.load(Relaxed) != 0;
        if mode == Mode::Off || (is_closing && mode != Mode::Enforce) || left <= verdict.held / 2 {
            let has_warned = self.has_warned;
            *self = Self { has_warned, ..Self::new(self.shared, self.at_login) };
            return None;
        }
        self.has_warned = true;
        Some(verdict.as_closing(if is_closing { Mode::Enforce } else { Mode::Warn }))
    }

    /// After a closing, others go on waiting a moment for the memory, so that they close nobody else.
    pub fn exit(&self, now: Nanos) {
        match self.shared.closing_since.load(Relaxed) {
            0 => self.shared.size.store(0, Relaxed),
            _ => self.shared.closing_since.store(now - PATIENCE + EXIT_TAKES, Relaxed),
        }
    }
}
