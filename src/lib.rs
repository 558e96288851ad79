//! The Postgres side of traffic_control: hooks, settings, shared memory and SQL functions.
//! The logic is in `traffic_control_core`.

mod driver;
mod health;
mod hooks;
mod pg;
mod policy;
mod publishing;
mod settings;
mod shmem;
mod sql;
mod watch;

use pg::report::{Report, boundary};

pgrx::pg_module_magic!();

#[unsafe(no_mangle)]
extern "C-unwind" fn _PG_init() {
    boundary(|| {
        sql::install();
        if !pg::global!(process_shared_preload_libraries_in_progress) {
            return Report::not_preloaded().warn();
        }
        pg::optional::try_all();
        policy::install(settings::install());
        shmem::install(hooks::after_all_preloads, policy::announce);
        hooks::install();
        health::install();
        publishing::install();
        Ok(())
    });
}
