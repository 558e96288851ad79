//! The Postgres side of traffic_control: hooks, settings, shared memory and SQL functions.
//! The logic is in `traffic_control_core`.

mod call;
mod driver;
mod guards;
mod history;
mod hooks;
mod pg;
mod policy;
mod settings;
mod shmem;
mod sql;
mod workers;

use pg::report::{Report, boundary};
use pg::shared_memory::{self, Allocator, Layout};

pgrx::pg_module_magic!();

#[unsafe(no_mangle)]
extern "C-unwind" fn _PG_init() {
    boundary(|| {
        sql::install();
        if !pg::global!(process_shared_preload_libraries_in_progress) {
            return Report::not_preloaded().warn();
        }
        pg::optional::try_all();
        guards::install(driver::with_guards);
        policy::install(settings::install());
        shared_memory::request(Layout { allocate, after_preloads: hooks::after_all_preloads });
        hooks::install();
        workers::install();
        history::install();
        Ok(())
    });
}

fn allocate(memory: &mut Allocator) {
    shmem::allocate(memory);
    guards::allocate(memory);
    history::allocate(memory);
    policy::announce();
}
