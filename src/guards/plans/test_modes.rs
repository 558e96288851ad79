//! `traffic_control.test_outlines` has every query planned again, to test that forcing does no harm.

use super::pass::Pass;
use super::planner::{PlanRequest, plan_by};
use super::record::Recorded;
use crate::pg::report::Fallible;
use crate::settings::define::peek;
use pgrx::pg_sys::PlannedStmt;
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, PostgresGucEnum};

/// A wrong join order can take hours. Such a plan is made, but not run.
const AFFORDABLE: f64 = 10_000.0;

#[unsafe(link_section = ".data.every_statement")]
static MODE: GucSetting<TestMode> = GucSetting::<TestMode>::new(TestMode::Off);

#[derive(Clone, Copy, PartialEq, PostgresGucEnum)]
enum TestMode {
    #[name = c"off"]
    Off,
    /// By the outline of the planner's own plan.
    #[name = c"same"]
    Same,
    /// By an outline with random faults. The planner's own plan is run.
    #[name = c"wrong"]
    Wrong,
    /// The same, but a plan that keeps to such an outline is run.
    #[name = c"run_wrong"]
    RunWrong,
}

pub fn install() {
    let (name, about) =
        (c"traffic_control.test_outlines", c"Plans every query again by an outline, for tests.");
    GucRegistry::define_enum_guc(name, about, c"", &MODE, GucContext::Suset, GucFlags::NO_SHOW_ALL);
}

#[inline(always)]
pub fn is_on() -> bool {
    peek(&MODE) != TestMode::Off as i32
}

/// Returns the plan to run in place of the planner's, which cost `free_cost`.
///
/// # Safety
/// As for `plan_by`.
pub unsafe fn plan_again(
    request: PlanRequest,
    first: &Pass,
    free: &Recorded,
    free_cost: f64,
) -> Fallible<Option<*mut PlannedStmt>> {
    if free.outline.scans.is_empty() {
        return Ok(None);
    }
    let outline = match MODE.get() {
        TestMode::Same => free.outline.clone(),
        _ => free.outline.scrambled(free_cost.to_bits(), &first.indexes.borrow()),
    };
    // SAFETY: the caller's promise, and a plan has a tree.
    unsafe {
        let forced = plan_by(request, outline, first, free, true)?.ok();
        let is_affordable = |it: &*mut PlannedStmt| {
            (*(**it).planTree).total_cost <= AFFORDABLE.max(2.0 * free_cost)
        };
        Ok(forced.filter(is_affordable).filter(|_| MODE.get() != TestMode::Wrong))
    }
}
