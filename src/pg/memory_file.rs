//! Files without a name. Children of the postmaster inherit them, and their pages cost a `fork` nothing.

use super::guc;
use std::fs::{self, File};
use std::io;
use std::os::fd::FromRawFd;

/// In memory, or in the data directory where a sandbox denies that.
pub fn create() -> io::Result<File> {
    // SAFETY: the name is a C string.
    match unsafe { libc::memfd_create(c"traffic_control policy".as_ptr(), libc::MFD_CLOEXEC) } {
        -1 => {
            let path = guc::data_path(format!("traffic_control.{}", std::process::id()).as_bytes());
            let file =
                File::options().read(true).write(true).create(true).truncate(true).open(&path)?;
            fs::remove_file(&path).map(|()| file)
        }
        // SAFETY: the descriptor is new, and ours.
        descriptor => Ok(unsafe { File::from_raw_fd(descriptor) }),
    }
}
