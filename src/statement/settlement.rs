//! Ends a statement: frees its slots, charges what it used, and teaches the model.

use super::announce::Verdict;
use super::session::{self, Session};
use super::{OPEN, cursors, cutoff, is_open, prelude};
use crate::pg::clock;
use crate::pg::report::Fallible;
use crate::settings::{self, Fault};
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::connection::meter::{Elapsed, Measured};
use traffic_control_core::connection::usage_sampler::Entry;
use traffic_control_core::gate::{Cause, Objection};
use traffic_control_core::model::{Cost, Lesson, LessonKind};
use traffic_control_core::shared::usage::Load;
use traffic_control_core::time::{MICROSECOND, MILLISECOND, Nanos};

/// A statement with no budget and a smaller cost makes no new pattern.
const WORTH_LEARNING: Nanos = MILLISECOND;

const MOST_OVERHEAD_LEARNED: Nanos = MILLISECOND / 2;

/// Ends the open statement, if any. It is `suspended` if the client may ask for more rows.
#[inline]
pub fn end(suspended: bool) -> Fallible<()> {
    if !is_open() {
        return Ok(());
    }
    cutoff::disarm();
    match session::with(|session| {
        session.settle(if suspended { End::Suspended } else { End::Finished })
    }) {
        Some(settled) => follow_up(settled, suspended),
        None => Ok(()),
    }
}

/// Ends a statement that an error interrupted, in the queue or running.
#[inline]
pub fn abandon() {
    if is_open() {
        cutoff::disarm();
        if let Some(Settled { lesson, overran }) = session::with(|it| it.settle(End::Failed)) {
            lesson.into_iter().for_each(|lesson| cursors::learn_now_or_at_close(lesson, false));
            // It is counted and listed, but an abort is no time to tell the client.
            let _unsent = overran
                .map(|objection| session::with(|it| it.announce(objection, Verdict::Warning)));
        }
    } else {
        session::if_started(|session| {
            if session.attempt.is_waiting() {
                session.give_up();
            }
        });
    }
}

#[derive(Clone, Copy, PartialEq)]
enum End {
    Finished,
    Suspended,
    Failed,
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
    fn settle(&mut self, end: End) -> Option<Settled> {
        settings::fail_if_told(Fault::Settle);
        OPEN.set(std::ptr::null_mut());
        let now = clock::now();
        let ran = (now - self.current.started).max(0);
        let elapsed = self.current.prelude.and_running(ran);
        let lesson =
            if end != End::Failed && self.current.may_defer && self.meter.can_defer(elapsed, now) {
                self.meter.defer(&self.grant.holds, &self.current.subject, elapsed.wall);
                None
            } else {
                Some(self.measure(end, elapsed, now))
            };
        prelude::begin(now);
        self.context.gate().release(&mut self.grant);
        let only_reads =
            self.current.cursor.is_some() || self.current.description.kind.command == "SELECT";
        self.tail.follow(self.grant.holds.drain(..).map(|hold| hold.account), only_reads, now);
        let overran = self.grant.warn_after.filter(|cutoff| ran > cutoff.after);
        let overran = overran
            .map(|cutoff| Objection::new(cutoff.objection.budget, Cause::CancelAfter { ran }));
        (lesson.is_some() || overran.is_some()).then_some(Settled { lesson, overran })
    }

    #[inline(never)]
    fn measure(&mut self, end: End, elapsed: Elapsed, now: Nanos) -> Lesson {
        let (cpu_clock, wall) = (self.read_clocks(), elapsed.wall);
        let gate = self.context.gate();
        let measured = self.meter.measure(elapsed, cpu_clock, now, &gate);
        let workers = self.take_worker_cpu();
        let used = Cost { cpu: measured.cpu + workers, wall };
        let goes_on = end == End::Suspended || self.current.cursor.is_some();
        for hold in &mut self.grant.holds {
            let used = used.by(hold.account.measure);
            let kept = goes_on.then(|| gate.left_to_reserve(hold, used, now)).flatten();
            let returned = std::mem::take(&mut hold.reserved) - kept.map_or(0, |it| it.amount);
            gate.settle(&hold.account, returned, used);
            self.current.still_reserved.extend(kept);
        }
        self.tail.is_owed = !measured.alike;
        let kind = match () {
            () if end == End::Failed => LessonKind::Failed,
            () if self.grant.is_probe => LessonKind::Probe,
            () if self.grant.holds.is_empty() && used.cpu.max(used.wall) < WORTH_LEARNING => {
                LessonKind::Trivial
            }
            () => LessonKind::Finished,
        };
        self.enter_usage(used, &measured, now);
        // What came before its planning is charged, but refusing the pattern would not save it.
        let cpu = used.cpu.min(2 * wall + MOST_OVERHEAD_LEARNED + workers);
        let used = Cost { cpu, wall };
        Lesson { subject: self.current.subject, runs: 1, used, kind }
    }

    fn enter_usage(&mut self, cost: Cost, measured: &Measured, now: Nanos) {
        let table = &self.context.segment.usage;
        match self.usage.add(Load { statements: 1, cost }, measured, now) {
            Some(Entry::Exact(load)) => {
                let facts = self.facts();
                table.with(|usage| usage.add(facts, load, now));
            }
            Some(Entry::Sample(load)) => {
                let facts = self.facts();
                if table.try_with(|usage| usage.add(facts, load, now)).is_none() {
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
            self.context.segment.usage.with(|usage| usage.add(facts, load, now));
        }
    }

    /// Readies the meter for a reading, and returns the CPU clock.
    pub fn read_clocks(&mut self) -> Nanos {
        self.passes.itemize(&mut self.meter);
        self.timestamp_offset =
            (clock::timestamp_in(0).wrapping_mul(MICROSECOND)).wrapping_sub(clock::now());
        let cpu = clock::cpu();
        self.context.segment.my_process().cpu_settled.store(cpu, Relaxed);
        cpu
    }

    pub fn take_worker_cpu(&self) -> Nanos {
        self.context.segment.my_process().worker_cpu.swap(0, Relaxed)
    }
}
