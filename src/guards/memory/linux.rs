//! The memory of processes and of the machine, as Linux sees it.

use crate::pg::{Local, clock, machine, process};
use pgrx::pg_sys;
use std::cell::{Cell, LazyCell};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::{Duration, UNIX_EPOCH};
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::size::Bytes;
use traffic_control_core::base::time::{Nanos, UnixMicros};
use traffic_control_core::guards::holdings::Room;
use traffic_control_core::guards::memory::process_memory::{self, ProcessMemory};
use traffic_control_core::guards::memory::{MemoryKernel, machine_memory};

#[derive(Clone)]
pub struct ProcFiles;

impl MemoryKernel for ProcFiles {
    fn now(&self) -> Nanos {
        clock::now()
    }

    fn room(&self) -> Option<Room> {
        machine_memory::room(|path| fs::read_to_string(path).ok())
    }

    fn private_memory(&self, process: ProcessId) -> Option<Bytes> {
        Some(
            read_statm(&File::open(format!("/proc/{}/statm", process::pid_of(process))).ok()?)?
                .private,
        )
    }

    /// Not for the postmaster, whose children would inherit the file.
    fn own_memory(&self) -> ProcessMemory {
        static STATM: Local<LazyCell<Option<File>>> = Local(LazyCell::new(|| {
            let file = File::open("/proc/self/statm").ok()?;
            // SAFETY: counts the descriptor, for which it may close one that Postgres can open again.
            unsafe { pg_sys::ReserveExternalFD() };
            Some(file)
        }));
        STATM.as_ref().and_then(read_statm).unwrap_or_default()
    }

    /// Older segments, such as those of the statistics, are left out if the kernel knows their age.
    fn own_segments(&self, since: UnixMicros) -> Bytes {
        let since = UNIX_EPOCH + Duration::from_micros(since.max(0) as u64);
        let is_older =
            |path| fs::metadata(path).and_then(|it| it.created()).is_ok_and(|at| at < since);
        let maps = fs::read("/proc/self/maps").unwrap_or_default();
        let maps = String::from_utf8_lossy(&maps);
        process_memory::segments(&maps)
            .filter(|&(path, _)| !is_older(path))
            .map(|(_, size)| size)
            .sum()
    }

    fn return_free_memory(&self) {
        machine::return_free_memory();
    }
}

fn read_statm(file: &File) -> Option<ProcessMemory> {
    let mut text = [0; 160];
    let length = file.read_at(&mut text, 0).ok()?;
    // SAFETY: reads a constant.
    let page_size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
    ProcessMemory::parse(str::from_utf8(&text[..length]).ok()?, page_size as Bytes)
}

/// Whether the heap has another size than at the last call. It takes no system call.
pub fn heap_has_changed() -> bool {
    static END: Local<Cell<usize>> = Local(Cell::new(0));
    // SAFETY: with zero, it only reads where the heap ends.
    let end = unsafe { libc::sbrk(0) }.addr();
    END.replace(end) != end
}
