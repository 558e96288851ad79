//! Measures runs of plans, those within functions too: a sample of all, and each that a checkpoint finds.

use super::indexes::OpenIndexes;
use super::record::{Recorded, record};
use super::state::shielded;
use super::{cached_plans, raw, session, state, tables};
use crate::pg::report::catch;
use crate::pg::{self, Local, NextHook, clock, compat, encoding, global, hook, process};
use pgrx::pg_sys::{self, Oid, PlannedStmt, QueryDesc, ScanDirection};
use std::cell::Cell;
use std::ptr::null;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::text::{QUERY_BYTES, Query};
use traffic_control_core::base::time::{MICROSECOND, Nanos};
use traffic_control_core::guards::plans::{PlanRun, QueryKey, StalePlans, UsualPlan};
use traffic_control_core::policy::tags::{self, Syntax};

/// A run that was not sampled is reported once it has taken this much, and again as it grows by half.
const WORTH_REPORTING: Nanos = 500 * MICROSECOND;
/// The runs that go unmeasured after one that the guard has no use for, such as an `INSERT` of values.
const SKIPPED_IF_OF_NO_USE: u8 = 64;
const MANY_BLOCKS: i64 = 256;
/// How many of the runs that are nested in each other a checkpoint looks at, from the innermost.
const DEEPEST: usize = 8;

#[unsafe(link_section = ".data.every_statement")]
static NEXT: NextHook<pg_sys::ExecutorRun_hook_type> = NextHook::none();
#[unsafe(link_section = ".data.every_statement")]
static INNERMOST: Local<Cell<*const RunFrame>> = Local(Cell::new(null()));

/// Lives on the stack, for as long as its plan runs.
struct RunFrame {
    query: *mut QueryDesc,
    /// A function that the query calls may run as another.
    role: Oid,
    outer: *const RunFrame,
    stage: Cell<RunStage>,
}

#[derive(Clone, Copy)]
enum RunStage {
    Unmeasured,
    Measured(MeasuredRun),
    Ignored,
}

#[derive(Clone, Copy)]
struct MeasuredRun {
    is_sampled: bool,
    cpu_at_start: Nanos,
    started_at: Nanos,
    blocks_at_start: i64,
    /// The key and the CPU of the last report.
    reported: Option<(QueryKey, Nanos)>,
}

fn blocks_read() -> i64 {
    // SAFETY: this thread is the only one.
    unsafe { pg_sys::pgBufferUsage.shared_blks_read }
}

impl MeasuredRun {
    fn begin(is_sampled: bool, cpu_at_start: Nanos) -> Self {
        Self {
            is_sampled,
            cpu_at_start,
            started_at: clock::now(),
            blocks_at_start: blocks_read(),
            reported: None,
        }
    }
}

macro_rules! executor_run_hook {
    ($($extra:ident: $type:ty)?) => {
        #[unsafe(link_section = ".text.every_statement")]
        unsafe extern "C-unwind" fn run(query: *mut QueryDesc, direction: ScanDirection::Type, count: u64, $($extra: $type)?) {
            #[inline(never)]
            #[unsafe(link_section = ".text.every_statement")]
            unsafe fn followed(query: *mut QueryDesc, direction: ScanDirection::Type, count: u64, $($extra: $type)?) {
                let next = NEXT.get().unwrap_or(raw::standard_ExecutorRun);
                // SAFETY: the same as below.
                unsafe { follow(query, move || next(query, direction, count, $($extra)?)) }
            }
            // SAFETY: passes on the arguments that Postgres gave, from a frame that owns nothing.
            unsafe {
                match state::flags().is_some_and(|it| it.is_on.load(Relaxed)) {
                    true => followed(query, direction, count, $($extra)?),
                    false => NEXT.get().unwrap_or(raw::standard_ExecutorRun)(query, direction, count, $($extra)?),
                }
            }
        }
    };
}
#[cfg(any(feature = "pg15", feature = "pg16", feature = "pg17"))]
executor_run_hook!(once: bool);
#[cfg(not(any(feature = "pg15", feature = "pg16", feature = "pg17")))]
executor_run_hook!();

pub fn install() {
    hook!(ExecutorRun_hook, run, NEXT);
}

/// # Safety
/// As for `ExecutorRun`; `next` runs the rest of the chain.
#[inline(always)]
unsafe fn follow(query: *mut QueryDesc, next: impl FnOnce()) {
    // SAFETY: the caller's promise. This frame owns nothing, and leaves the list also after an error.
    unsafe {
        // A later piece of a cursor says nothing of what the whole plan costs.
        if (*query).already_executed {
            return next();
        }
        let (role, outer) = (pg::raw::GetUserId(), INNERMOST.get());
        let running = RunFrame { query, role, outer, stage: Cell::new(RunStage::Unmeasured) };
        let countdown = state::countdown(compat::query_id(&*(*query).plannedstmt));
        match countdown.get().checked_sub(1) {
            Some(left) => countdown.set(left),
            None => running.begin_sample(),
        }
        INNERMOST.set(&running);
        let result = catch(next);
        INNERMOST.set(outer);
        if let Err(thrown) = result {
            thrown.rethrow();
        }
        if matches!(*running.stage.as_ptr(), RunStage::Measured(_)) {
            running.finish();
        }
    }
}

/// Reports the runs in progress, so that a plan is judged before its first run ends.
pub fn at_checkpoint() {
    // SAFETY: a run is in the list only while its frame and its query exist.
    let first = unsafe { INNERMOST.get().as_ref() };
    // SAFETY: the same.
    let runs = std::iter::successors(first, |it| unsafe { it.outer.as_ref() });
    let cpu_clock = std::cell::LazyCell::new(clock::cpu);
    for running in runs.take(DEEPEST) {
        match running.stage.get() {
            RunStage::Unmeasured => {
                running.stage.set(RunStage::Measured(MeasuredRun::begin(false, *cpu_clock)))
            }
            RunStage::Measured(measurement) => {
                let (cpu, before) = (
                    *cpu_clock - measurement.cpu_at_start,
                    measurement.reported.map_or(0, |it| it.1),
                );
                if cpu >= WORTH_REPORTING.max(before + before / 2) {
                    running.report(measurement, cpu, false);
                }
            }
            RunStage::Ignored => {}
        }
    }
}

impl RunFrame {
    fn planned(&self) -> &PlannedStmt {
        // SAFETY: a query has its plan while it runs.
        unsafe { &*(*self.query).plannedstmt }
    }

    #[cold]
    #[inline(never)]
    fn begin_sample(&self) {
        let replanning = state::take_replanning(compat::query_id(self.planned()));
        self.stage.set(RunStage::Measured(MeasuredRun::begin(true, clock::cpu() - replanning)));
    }

    /// # Safety
    /// No frame between here and Postgres owns anything to drop.
    #[cold]
    #[inline(never)]
    unsafe fn finish(&self) {
        let RunStage::Measured(measurement) = self.stage.get() else { return };
        let cpu = clock::cpu() - measurement.cpu_at_start;
        if measurement.is_sampled || cpu >= WORTH_REPORTING {
            // SAFETY: the caller's promise.
            unsafe { shielded(|| Ok(self.report(measurement, cpu, true))) };
        }
    }

    /// Reads catalogs only if the run `has_finished`.
    fn report(&self, mut measurement: MeasuredRun, cpu: Nanos, has_finished: bool) -> Option<()> {
        self.stage.set(RunStage::Ignored);
        let (shared, planned) = (state::shared()?, self.planned());
        let (query_id, flags) = (compat::query_id(planned), shared.plans.flags);
        if session::is_explaining() {
            return None;
        }
        let countdown = state::countdown(query_id);
        let left = countdown.replace(SKIPPED_IF_OF_NO_USE);
        // SAFETY: a query has its text while it runs.
        let has_hints = || unsafe { session::has_hints((*self.query).sourceText) };
        if query_id == 0 || !planned.canSetTag || !state::is_guarded() || has_hints() {
            return None;
        }
        // SAFETY: the query has started, and ends only after this.
        let (recorded, replaced) = unsafe {
            let open = OpenIndexes::of(self.query);
            (
                record(planned, &|index, is_of_partition| open.find(index, is_of_partition)),
                cached_plans::replaced_by(planned),
            )
        };
        let recorded = recorded.inspect_err(|_| _ = flags.too_large.fetch_add(1, Relaxed)).ok()?;
        if recorded.leaves.is_empty() {
            return None;
        }
        let key = measurement
            .reported
            .map_or_else(|| session::key_of(self.role, query_id, &recorded.outline), |it| it.0);
        let now = clock::now();
        let run = PlanRun {
            plan: replaced.unwrap_or_else(|| recorded.outline.id()),
            is_replaced: replaced.is_some(),
            is_sampled: measurement.is_sampled,
            reported: measurement.reported.map(|it| it.1),
            cpu,
            wall: has_finished.then_some(now - measurement.started_at),
            has_read_much: blocks_read() - measurement.blocks_at_start >= MANY_BLOCKS,
        };
        let (reply, wants_analyzed) =
            shared
                .plans
                .observe(&key, &run, flags.enforces.load(Relaxed), now, || recorded.describe())?;
        measurement.reported = Some((key, cpu));
        self.stage.set(RunStage::Measured(measurement));

        // The nanoseconds serve as a random number, so that no rhythm of values hides from the samples.
        let stride = reply.stride - (now % (i64::from(reply.stride) / 2 + 1)) as u8;
        countdown.set(if run.is_sampled { stride } else { stride.min(left) });
        if reply.drop_cached_plans {
            cached_plans::drop_everywhere(&StalePlans {
                database: key.database,
                tables: recorded.outline.tables(),
            });
        }
        if reply.check_statistics && !process::on_standby() {
            let suspects = recorded
                .leaves
                .iter()
                .copied()
                .filter(|&it| !has_finished || tables::lacks_statistics(it));
            let suspects: Vec<_> = suspects.collect();
            if !suspects.is_empty() {
                shared.statistics.offer(
                    key.database,
                    &suspects,
                    query_id,
                    &Query::new(&self.text(), key.role),
                );
            }
        }
        if has_finished && wants_analyzed {
            shared.plans.note_analyzed(&key, &tables::when_analyzed(&recorded.leaves), now);
        }
        if has_finished && reply.wants_outline {
            shared.plans.learn(&key, &self.as_usual(recorded), now);
        }
        Some(())
    }

    fn as_usual(&self, recorded: Recorded) -> UsualPlan {
        let (username, database) = (pg::session::name_of(self.role), pg::session::database_name());
        UsualPlan {
            text: recorded.describe(),
            outline: recorded.outline,
            query: self.text(),
            username,
            database,
        }
    }

    /// Without its literals.
    fn text(&self) -> String {
        let [start, length] =
            [self.planned().stmt_location, self.planned().stmt_len].map(|it| it.max(0) as usize);
        let length = if length == 0 { usize::MAX } else { length }.min(tags::MOST_READ + 1);
        // SAFETY: a query has its text while it runs.
        let text = unsafe { session::start_of((*self.query).sourceText, start + length) };
        let standard_conforming_strings = global!(standard_conforming_strings);
        let syntax = Syntax { standard_conforming_strings, charset: encoding::database_charset() };
        tags::redact(text.get(start..).unwrap_or_default(), syntax, QUERY_BYTES)
    }
}
