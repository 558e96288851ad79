//! The `disk` guard's side in Postgres.

use super::holdings::{self, StaticGuard};
use super::{CursorEvent, InPostgres};
use crate::call::{Row, row};
use crate::pg::{Local, global, machine, process};
use crate::shmem::{Allocator, Postgres};
use pgrx::pg_sys;
use std::ffi::CString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::size::Bytes;
use traffic_control_core::guards::disk::temp_files::{self, TempFile};
use traffic_control_core::guards::disk::{DiskGuard, TempStorage};
use traffic_control_core::guards::holdings::Device;

pub type Guard = &'static StaticGuard<DiskGuard<DataDirectory>>;

static GUARD: Local<StaticGuard<DiskGuard<DataDirectory>>> = StaticGuard::new();

impl InPostgres for Guard {
    fn new(memory: &mut Allocator) -> Self {
        GUARD.set(DiskGuard::new(memory, &Postgres, DataDirectory))
    }

    fn at_cursor(event: CursorEvent) {
        GUARD.update(|guard| match event {
            CursorEvent::Runs => guard.recount_kept_files(process::me()),
            CursorEvent::Closed => guard.note_closed_cursor(),
        });
    }

    fn add_to_activity(&self, rows: &mut [(ProcessId, Row)]) {
        self.with(|it| holdings::add_sizes(&it.ledger, rows, |size| row! { temp_bytes: size }));
    }
}

/// A server process works in it.
#[derive(Clone)]
pub struct DataDirectory;

impl TempStorage for DataDirectory {
    fn files(&self) -> Vec<TempFile> {
        temp_files::list(Path::new("."))
    }

    /// As `df` has it: the blocks kept for root are left out. Some file systems report no size.
    fn file_systems(&self) -> Vec<(Device, Bytes, Bytes)> {
        let measure = |directory: PathBuf| {
            let device = directory.metadata().ok()?.dev();
            let disk =
                machine::file_system(&CString::new(directory.into_os_string().into_vec()).ok()?)
                    .ok()?;
            let bytes = |blocks| (blocks as Bytes).saturating_mul(disk.f_frsize as Bytes);
            let size = bytes(disk.f_blocks.saturating_sub(disk.f_bfree) + disk.f_bavail);
            (size > 0).then_some((device, size, bytes(disk.f_bavail)))
        };
        temp_files::directories(Path::new(".")).filter_map(measure).collect()
    }

    /// Postgres adds those of finished workers.
    fn written(&self) -> Bytes {
        global!(pgBufferUsage).temp_blks_written * Bytes::from(pg_sys::BLCKSZ)
    }
}
