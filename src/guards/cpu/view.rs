//! The `cpu` view.

use crate::call::{Call, export, row};
use crate::guards;
use crate::pg::clock;
use crate::pg::report::Fallible;
use pgrx::pg_sys::Datum;
use traffic_control_core::base::time::as_millis;

export! { traffic_control_cpu => cpu, }

fn cpu(call: &Call) -> Fallible<Datum> {
    let (now, cpus) = (clock::now(), call.policy().settings.cpus);
    call.return_rows(guards::fresh().map(|guards| {
        let state = guards.cpu.state(now);
        let found = state.findings;
        row! {
            state: <&str>::from(state.verdict),
            cpus: cpus,
            wanted: found.demand,
            wanted_by_heavy: found.heavy_demand,
            used_by_long: found.period.used_by_long,
            used_by_short: found.period.used_by_short,
            turns: state.turns.map(|it| it as i32),
            holding: state.holders as i32,
            waiting: state.waiters as i32,
            rest_ms: as_millis((found.rests_until - now).max(0)),
            low_priority_allowance: state.low_allowance,
        }
    }))
}
