//! What the operating system says about the machine.

use super::optional::{SCHED_GETAFFINITY, checked};
use std::ffi::CStr;
use std::io;

/// The CPUs that this process may run on.
pub fn allowed_cpus() -> usize {
    // SAFETY: only reads a number.
    let online = || unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) }.max(1) as usize;
    SCHED_GETAFFINITY.is_allowed().then(affinity).and_then(Result::ok).unwrap_or_else(online)
}

fn affinity() -> io::Result<usize> {
    // SAFETY: an empty set is all zeros, and the call fills it.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        checked(libc::sched_getaffinity(0, size_of_val(&set), &raw mut set))?;
        Ok(libc::CPU_COUNT(&set).max(1) as usize)
    }
}

pub fn try_affinity() -> io::Result<()> {
    affinity().map(drop)
}

/// Over the last minute.
pub fn load_average() -> Option<f64> {
    let mut load = 0.0;
    // SAFETY: writes at most one number.
    (unsafe { libc::getloadavg(&raw mut load, 1) } == 1).then_some(load)
}

/// The file system that holds `path`.
pub fn file_system(path: &CStr) -> io::Result<libc::statvfs> {
    // SAFETY: all zeros is a valid `statvfs`, which the call fills.
    unsafe {
        let mut disk: libc::statvfs = std::mem::zeroed();
        match libc::statvfs(path.as_ptr(), &raw mut disk) {
            0 => Ok(disk),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

/// Gives the heap's free pages back to the kernel.
pub fn return_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
