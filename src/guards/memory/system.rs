//! What the limits on memory and temporary files ask of Linux and Postgres.

use super::{checkpoint, clock, machine, memory, process};
use std::ffi::CString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::size::Bytes;
use traffic_control_core::base::time::{Nanos, UnixMicros};
use traffic_control_core::guards::memory::process_memory::ProcessMemory;
use traffic_control_core::guards::memory::temp_files::{self, TempFile};
use traffic_control_core::guards::memory::{self, Disk, Room, machine_memory};

/// A server process works in it.
const DATA_DIRECTORY: &str = ".";

pub struct System;

impl holdings::System for System {
    fn now(&self) -> Nanos {
        clock::now()
    }

    fn date_of(&self, moment: Nanos) -> UnixMicros {
        clock::date_of(moment)
    }

    fn pid_of(&self, process: ProcessId) -> i32 {
        process::pid_of(process)
    }

    fn prod(&self, other: ProcessId) {
        if other != process::me() {
            checkpoint::prod(other);
        }
    }

    fn private_memory(&self, process: ProcessId) -> Option<Bytes> {
        Some(memory::of(process::pid_of(process))?.private)
    }

    fn memory_room(&self) -> Option<Room> {
        machine_memory::room(|path| fs::read_to_string(path).ok())
    }

    fn temp_files(&self) -> Vec<TempFile> {
        temp_files::list(Path::new(DATA_DIRECTORY))
    }

    fn disks(&self) -> Vec<Disk> {
        temp_files::directories(Path::new(DATA_DIRECTORY)).filter_map(disk_of).collect()
    }

    fn own_memory(&self) -> Option<ProcessMemory> {
        memory::own()
    }

    fn own_segments(&self, since: UnixMicros) -> Bytes {
        memory::own_segments(since)
    }

    fn own_temp_written(&self) -> Bytes {
        memory::own_temp_written()
    }

    fn return_free_memory(&self) {
        machine::return_free_memory();
    }
}

/// As `df` has it: the blocks kept for root are left out. Some file systems report no size.
fn disk_of(directory: PathBuf) -> Option<Disk> {
    let device = fs::metadata(&directory).ok()?.dev();
    let disk =
        machine::file_system(&CString::new(directory.into_os_string().into_vec()).ok()?).ok()?;
    let bytes = |blocks| (blocks as Bytes).saturating_mul(disk.f_frsize as Bytes);
    let size = bytes(disk.f_blocks.saturating_sub(disk.f_bfree) + disk.f_bavail);
    (size > 0).then_some(Disk { device, size, free: bytes(disk.f_bavail) })
}
