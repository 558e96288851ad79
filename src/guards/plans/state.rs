//! What this process knows of the guard.

use super::Guard;
use crate::pg::report::{Fallible, Report, contain};
use crate::pg::{Local, global, process};
use crate::{guards, policy, settings, shmem};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::time::Nanos;
use traffic_control_core::guards::Client;
use traffic_control_core::guards::plans::PlanFlags;
use traffic_control_core::policy::GuardName;
use traffic_control_core::policy::config::Mode;
use traffic_control_core::policy::rules::Matches;

const COUNTDOWNS: usize = 512;

static SHARED: Local<Cell<Option<&'static Guard>>> = Local(Cell::new(None));
#[unsafe(link_section = ".data.every_statement")]
static FLAGS: Local<Cell<Option<&'static PlanFlags>>> = Local(Cell::new(None));
/// By the hash of a query id: how many more runs go unmeasured.
#[unsafe(link_section = ".data.every_statement")]
static COUNTDOWN: Local<[Cell<u8>; COUNTDOWNS]> = Local([const { Cell::new(0) }; COUNTDOWNS]);
/// A query that was planned twice, and the CPU that the second time took.
static REPLANNED: Local<Cell<(i64, Nanos)>> = Local(Cell::new((0, 0)));

/// For the postmaster, once it has made the shared memory.
pub fn attach(shared: Guard) {
    FLAGS.set(Some(shared.plans.flags));
    SHARED.set(Some(Box::leak(Box::new(shared))));
}

pub fn shared() -> Option<&'static Guard> {
    SHARED.get()
}

#[inline(always)]
pub fn flags() -> Option<&'static PlanFlags> {
    FLAGS.get()
}

#[inline(always)]
pub fn countdown(query_id: i64) -> &'static Cell<u8> {
    &COUNTDOWN.0[query_id as usize % COUNTDOWNS]
}

/// The run is also charged for `replanning`, which the planner's own plan would not have needed.
pub fn sample_next_run(query_id: i64, replanning: Nanos) {
    countdown(query_id).set(0);
    REPLANNED.set((query_id, replanning));
}

pub fn take_replanning(query_id: i64) -> Nanos {
    if REPLANNED.get().0 == query_id { REPLANNED.take().1 } else { 0 }
}

/// False in background and parallel workers, and under `bypass`.
pub fn is_guarded() -> bool {
    process::serves_a_client() && global!(ParallelWorkerNumber) < 0 && !settings::bypass()
}

/// Whether the guard enforces, by the newest policy. `None` if even a pin does not apply to the statement.
pub fn enforces_now() -> Fallible<Option<bool>> {
    let Some(policy) = shmem::segment().filter(|_| is_guarded()).map(policy::current) else {
        return Ok(None);
    };
    // A statement is matched only after its planning, so the client's own `is_guarded` may be the last one's.
    let is_exempt = |_: &mut _, client: &mut Client| {
        let mut matches = Matches::default();
        policy.rules.find(client.facts, client.shared.host.date(), &mut matches);
        matches.is_exempt_from_all()
    };
    let is_spared = !policy.settings.enabled
        || (!policy.rules.is_empty() && guards::with_client(is_exempt)? == Some(true));
    Ok((!is_spared).then(|| policy.settings.protect.mode(GuardName::Plans) == Mode::Enforce))
}

/// Runs our own code in a hook. After a fault in it, the statement goes on as the planner planned it.
///
/// # Safety
/// It may throw an error of Postgres, so no frame between here and Postgres owns anything to drop.
pub unsafe fn shielded<T: Default>(body: impl FnOnce() -> Fallible<T>) -> T {
    static HAS_LOGGED: Local<Cell<bool>> = Local(Cell::new(false));
    let result = contain(body).unwrap_or_else(|fault| {
        shmem::segment().inspect(|it| _ = it.shared.faults.fetch_add(1, Relaxed));
        if !HAS_LOGGED.replace(true) {
            Report::note(format!("internal fault in the plans guard: {fault}")).log();
        }
        Ok(T::default())
    });
    // SAFETY: the caller's promise.
    result.unwrap_or_else(|thrown| unsafe { thrown.rethrow() })
}
