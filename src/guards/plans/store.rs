//! Keeps outlines in a file across restarts. A crash leaves the old file or the new.

use super::state;
use crate::pg::report::{Report, contain};
use crate::pg::{clock, global, guc};
use pgrx::pg_sys::{self, Datum};
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::guards::plans::{BothClocks, PlanTable};

const DIRECTORY: &str = "traffic_control";
const FILE: &str = "traffic_control/plans";
const DRAFT: &str = "traffic_control/plans.tmp";

fn moment() -> BothClocks {
    BothClocks { now: clock::now(), date: clock::date() }
}

/// For the postmaster, once it has made the shared memory. It saves when it shuts down.
pub fn load(plans: &PlanTable) {
    let loaded = match fs::read(guc::data_path(FILE.as_bytes())) {
        Ok(file) => plans.load_file(&file, moment()).map_err(str::to_owned),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error.to_string()),
    };
    if let Err(why) = loaded {
        Report::note(format!("ignoring file \"{FILE}\": {why}"))
            .detail("Usual plans will be learned again. Any pins are lost.")
            .log();
    }
    // SAFETY: the callback is static, and the postmaster's children do not inherit it.
    unsafe { pg_sys::on_shmem_exit(Some(at_shutdown), Datum::null()) };
}

extern "C-unwind" fn at_shutdown(code: i32, _: Datum) {
    // After a crash, shared memory may be corrupt.
    let is_unsaved = |it: &&super::Guard| code == 0 && it.plans.flags.is_unsaved.load(Relaxed);
    if let Some(shared) = state::shared().filter(is_unsaved) {
        let _exiting_anyway = contain(|| {
            save_or_log(&shared.plans, false);
            Ok(())
        });
    }
}

pub fn save_or_log(plans: &PlanTable, may_wait: bool) {
    if let Err(error) = save(plans, may_wait) {
        Report::note(error).log();
    }
}

/// `may_wait` is false in the postmaster: a process that it has killed may have held the table's lock.
pub fn save(plans: &PlanTable, may_wait: bool) -> Result<(), String> {
    let [directory, file, draft] = [DIRECTORY, FILE, DRAFT].map(|it| guc::data_path(it.as_bytes()));
    let sync = |file: &File| if global!(enableFsync) { file.sync_all() } else { Ok(()) };
    let write = || -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o750).create(&directory)?;
        // Whoever writes last has also read last.
        let directory = File::open(&directory)?;
        directory.lock()?;
        plans.flags.is_unsaved.store(false, Relaxed);
        let Some(contents) = plans.to_file(may_wait, moment()) else { return Ok(()) };
        let mut written = File::create(&draft)?;
        let replaced = (written.write_all(&contents))
            .and_then(|()| sync(&written))
            .and_then(|()| fs::rename(&draft, &file));
        replaced.inspect_err(|_| _ = fs::remove_file(&draft))?;
        sync(&directory)
    };
    write().map_err(|error| format!("could not write file \"{FILE}\": {error}"))
}
