//! The `plans` guard's side in Postgres.

mod cached_plans;
mod force_joins;
mod force_scans;
mod indexes;
mod pass;
mod planner;
mod raw;
mod record;
mod runs;
mod session;
pub mod sql;
mod state;
mod store;
mod tables;
mod test_modes;
mod worker;

use super::InPostgres;
use crate::pg::report::Report;
use crate::shmem::Allocator;
use traffic_control_core::decisions::Message;
use traffic_control_core::guards::plans::{PlansGuard, PlansHost, StalePlans};

pub type Guard = PlansGuard<Planner>;

impl InPostgres for Guard {
    fn new(memory: &mut Allocator) -> Self {
        let guard = PlansGuard::new(memory, Planner);
        if memory.is_real() {
            store::load(&guard.plans);
            state::attach(guard.clone());
        }
        guard
    }

    fn install() {
        test_modes::install();
        planner::install();
        runs::install();
    }
}

#[derive(Clone)]
pub struct Planner;

impl PlansHost for Planner {
    fn report_runs(&self) {
        runs::at_checkpoint();
    }

    fn drop_cached_plans(&self, stale: &StalePlans) {
        cached_plans::drop_everywhere(stale);
    }

    fn log(&self, Message { text, detail, hint }: Message) {
        let report = Report::with_sqlstate("01000", text).detail(detail);
        if hint.is_empty() { report } else { report.hint(hint) }.log();
    }

    fn start_saving(&self) {
        worker::start_saving();
    }

    fn start_analyzing(&self, database: u32) -> bool {
        worker::start_analyzing(database)
    }

    fn is_analyzing(&self) -> bool {
        worker::is_analyzing()
    }
}
