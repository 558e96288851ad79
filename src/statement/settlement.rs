//! Ends a statement: frees its slots, charges what it used, and teaches the model.

use super::announce::Verdict;
use super::session::{self, Session};
use super::{OPEN, PLANNING, Planning, cursors, cutoff, is_open, take_planning_time};
use crate::pg::report::Fallible;
use crate::pg::{clock, process};
use crate::settings::{self, Fault};
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::connection::meter::Measured;
use traffic_control_core::connection::usage_sampler::Entry;
use traffic_control_core::gate::{Cause, Objection};
use traffic_control_core::model::{Cost, Lesson, LessonKind, SHORT};
use traffic_control_core::shared::usage::Load;
use traffic_control_core::time::{MICROSECOND, MILLISECOND, Nanos};

/// A statement with no budget and a smaller cost makes no new pattern.
const WORTH_LEARNING: Nanos = MILLISECOND;

/// Ends the open statement, if any. It is `suspended` if the client may ask for more rows.
#[inline]
pub fn end(suspended: bool) -> Fallible<()> {
    if !is_open() {
        return Ok(());
    }
    cutoff::disarm();
    match session::with(|session| session.settle(true)) {
        Some(settled) => follow_up(settled, suspended),
        None => Ok(()),
    }
}

/// Ends a statement that an error interrupted, in the queue or running.
#[inline]
pub fn abandon() {
    if is_open() {
        cutoff::disarm();
        if let Some(Settled {
            lesson: Some(lesson),
            ..
        }) = session::with(|session| session.settle(false))
        {
            cursors::learn_now_or_at_close(lesson, false);
        }
    } else {
        session::if_started(|session| {
            if session.attempt.is_waiting() {
                session.give_up();
            }
        });
    }
}

/// Charges nobody for the CPU since the last statement ended.
pub fn discard_cpu() {
    session::if_started(|session| {
        if session.governed {
            session.discard_cpu();
        }
    });
}

/// Charges a costly commit, deferred triggers and all, to the transaction's last statement that had a
/// budget. The first commit, which ends the login, starts the meter.
#[inline]
pub fn transaction_ended() {
    take_planning_time();
    if session::if_started(Session::charge_tail).is_none() {
        super::is_governing();
    }
}

/// What is left to do for a statement that was not simply put in a batch.
struct Settled {
    lesson: Option<Lesson>,
    /// It ran past the `cancel_after` of a budget that only warns.
    overran: Option<Objection>,
}

#[inline(never)]
fn follow_up(settled: Settled, suspended: bool) -> Fallible<()> {
    if let Some(lesson) = settled.lesson {
        cursors::learn_now_or_at_close(lesson, suspended);
    }
    settled.overran.map_or(Ok(()), |objection| {
        session::with(|session| session.announce(objection, Verdict::Warning)).warn()
    })
}

impl Session {
    #[inline]
    fn settle(&mut self, finished: bool) -> Option<Settled> {
        settings::fail_if_told(Fault::Settle);
        OPEN.set(std::ptr::null_mut());
        let now = clock::now();
        let ran = (now - self.current.started).max(0);
        let wall = ran + self.current.planning;
        let lesson = if finished && self.current.may_defer && self.meter.can_defer(wall, now) {
            self.meter
                .defer(&self.grant.holds, &self.current.subject, wall);
            self.tail.was_costly = false;
            None
        } else {
            Some(self.measure(finished, wall, now))
        };
        PLANNING.set(Planning::none_until(now));
        if !self.grant.holds.is_empty() {
            self.context.gate().release(&mut self.grant);
            self.tail.accounts.clear();
            self.tail
                .accounts
                .extend(self.grant.holds.drain(..).map(|hold| hold.account));
        }
        let overran = self.grant.warn_after.filter(|cutoff| ran > cutoff.after);
        let overran = overran
            .map(|cutoff| Objection::new(cutoff.objection.budget, Cause::CancelAfter { ran }));
        (lesson.is_some() || overran.is_some()).then_some(Settled { lesson, overran })
    }

    #[inline(never)]
    fn measure(&mut self, finished: bool, wall: Nanos, now: Nanos) -> Lesson {
        let cpu_clock = self.read_clocks();
        let gate = self.context.gate();
        let measured = self.meter.measure(wall, cpu_clock, now, &gate);
        let workers = self
            .context
            .segment
            .my_process()
            .worker_cpu
            .swap(0, Relaxed);
        let used = Cost {
            cpu: measured.cpu + workers,
            wall,
        };
        for hold in &mut self.grant.holds {
            gate.settle(
                &hold.account,
                std::mem::take(&mut hold.reserved),
                used.by(hold.account.measure),
            );
        }
        self.tail.was_costly = !measured.alike;
        let kind = match () {
            () if !finished => LessonKind::Failed,
            () if self.grant.is_probe => LessonKind::Probe,
            () if self.grant.holds.is_empty() && used.cpu.max(used.wall) < WORTH_LEARNING => {
                LessonKind::Trivial
            }
            () => LessonKind::Finished,
        };
        self.enter_usage(used, &measured, now);
        Lesson {
            subject: self.current.subject,
            runs: 1,
            used,
            kind,
        }
    }

    fn enter_usage(&mut self, cost: Cost, measured: &Measured, now: Nanos) {
        let table = &self.context.segment.usage;
        match self.usage.add(
            Load {
                statements: 1,
                cost,
            },
            measured,
            now,
        ) {
            Some(Entry::Exact(load)) => {
                let facts = self.facts();
                table.with(|usage| usage.add(facts, load, now));
            }
            Some(Entry::Sample(load)) => {
                let facts = self.facts();
                if table
                    .try_with(|usage| usage.add(facts, load, now))
                    .is_none()
                {
                    self.usage.add_batch(load);
                }
            }
            None => {}
        }
    }

    /// At exit, what was never sampled is put down to the last statement whose tags were read.
    pub fn enter_remaining_usage(&mut self) {
        let load = self.usage.take_all();
        if load.statements > 0 {
            let (facts, now) = (self.classifier.facts(), clock::now());
            self.context
                .segment
                .usage
                .with(|usage| usage.add(facts, load, now));
        }
    }

    /// Readies the meter for a reading, and returns the CPU clock.
    fn read_clocks(&mut self) -> Nanos {
        self.passes.itemize(&mut self.meter);
        self.timestamp_offset =
            (clock::timestamp_in(0).wrapping_mul(MICROSECOND)).wrapping_sub(clock::now());
        let cpu = clock::cpu();
        self.context
            .segment
            .my_process()
            .cpu_settled
            .store(cpu, Relaxed);
        cpu
    }

    /// Settles the batch, and returns the CPU that is left over.
    fn flush(&mut self, now: Nanos) -> Nanos {
        let cpu_clock = self.read_clocks();
        let measured = self.meter.flush(cpu_clock, now, &self.context.gate());
        self.usage.add_batch(measured.batch);
        measured.cpu
            + self
                .context
                .segment
                .my_process()
                .worker_cpu
                .swap(0, Relaxed)
    }

    pub fn discard_cpu(&mut self) {
        self.flush(clock::now());
        self.tail.accounts.clear();
        self.tail.was_costly = false;
        take_planning_time();
    }

    #[inline]
    fn charge_tail(&mut self) {
        let may_be_costly = self.governed && (self.tail.was_costly || process::has_written());
        if may_be_costly
            && let now = clock::now()
            && (self.tail.was_costly || now - PLANNING.get().ended >= SHORT)
        {
            let cpu = self.flush(now);
            for account in &self.tail.accounts {
                self.context.gate().charge(account, cpu, now);
            }
        }
        self.tail.accounts.clear();
        self.tail.was_costly = false;
    }
}
