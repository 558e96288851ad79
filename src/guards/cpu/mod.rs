//! The `cpu` guard's side in Postgres.

mod kernel;
mod view;

use super::InPostgres;
use crate::pg::node::Node;
use crate::pg::report::Fallible;
use crate::pg::{checkpoint, clock};
use crate::shmem::{Allocator, Postgres};
use pgrx::pg_sys::{self, ProcessUtilityContext};
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::time::Nanos;
use traffic_control_core::guards::cpu::{CpuGuard, Kernel};

pub type Guard = CpuGuard<Linux>;

impl InPostgres for Guard {
    fn new(memory: &mut Allocator) -> Self {
        CpuGuard::new(memory, &Postgres, Linux)
    }

    fn before_utility(
        statement: Node<pg_sys::Node>,
        _: ProcessUtilityContext::Type,
    ) -> Fallible<()> {
        // SAFETY: it is a utility statement.
        unsafe { kernel::restore_for_copy_program(statement.as_ptr()) };
        Ok(())
    }
}

#[derive(Clone)]
pub struct Linux;

impl Kernel for Linux {
    fn now(&self) -> Nanos {
        clock::now()
    }

    fn cpu_clock(&self, _: ProcessId) -> Nanos {
        clock::cpu()
    }

    fn time_waited_for_cpu(&self, _: ProcessId) -> Option<Nanos> {
        kernel::time_waited_for_cpu()
    }

    fn stolen_time(&self) -> Option<(u64, u64)> {
        kernel::stolen_time()
    }

    fn request_checkpoint(&self) {
        checkpoint::request();
    }

    fn set_making_way(&self, is_on: bool) {
        kernel::set_batch_scheduling(is_on);
    }
}
