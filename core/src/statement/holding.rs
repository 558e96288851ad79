//! At a checkpoint, a statement answers for its memory and temporary files.

use super::{Backend, Connection, Next, Severity};
use crate::config::Mode;
use crate::holdings::look::Limit;
use crate::holdings::own::{Age, Answer};
use crate::holdings::{Resource, Verdict};
use crate::limits::{Cause, Objection};
use crate::resources;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Default)]
pub(super) struct Holdings {
    was_measured: bool,
    is_stopped: bool,
    /// The limit for which it must pause.
    pub short_of: Option<Limit>,
}

impl<B: Backend> Connection<B> {
    pub(super) fn answer_for_holdings(&mut self) {
        // A commit that stores a cursor WITH HOLD may be stopped, though it never pauses.
        let may_stop = self.statement.may_pause || self.statement.cursor.is_some();
        self.server.me.holding.cannot_be_stopped.store(!may_stop, Relaxed);
        let was_measured = std::mem::replace(&mut self.progress.holdings.was_measured, true);
        let age = Age { cpu: self.progress.used[resources::Resource::Cpu], was_measured };
        let answer = self.server.backend.measure_holdings(&self.server.policy, age);
        let is_stopped = matches!(answer, Answer::Stop(_));
        let was_stopped = std::mem::replace(&mut self.progress.holdings.is_stopped, is_stopped);
        if was_stopped && !is_stopped {
            // A function caught the stop, and has let go. Or the limit was lifted.
            self.progress.stop = None;
            self.server.backend.disarm();
            self.arm_cutoffs();
        }
        self.progress.holdings.short_of = None;
        match answer {
            Answer::Run => {}
            Answer::Pause(limit) => self.progress.holdings.short_of = Some(limit),
            Answer::Warn(verdict) => {
                let warning = self.tell_verdict(verdict, Mode::Warn);
                self.warn_at_end(warning);
            }
            Answer::Stop(_) if was_stopped && self.progress.stop.is_some() => {
                self.server.backend.cancel()
            }
            Answer::Stop(verdict) => {
                let error = self.tell_verdict(verdict, Mode::Enforce);
                self.stop(error);
            }
        }
    }

    fn tell_verdict(&mut self, verdict: Verdict, mode: Mode) -> Next {
        let Verdict { budget, resource, held, total, .. } = verdict;
        let Some(id) = budget else {
            return self.tell_guard(verdict.as_action(mode));
        };
        let severity = match resource {
            _ if mode != Mode::Enforce => Severity::Warning,
            Resource::Memory => Severity::OutOfMemory,
            Resource::Temp => Severity::TooManyTempFiles,
        };
        let position = self.server.policy.budgets.iter().position(|it| it.id == id);
        let objection =
            position.map(|at| Objection::new(at, Cause::Holds { resource, held, total }));
        objection.map_or(Next::Run, |objection| self.tell(objection, severity))
    }
}
