//! Files in memory. Children of the postmaster inherit them, and their pages cost a `fork` nothing.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::FromRawFd;

pub fn create() -> io::Result<File> {
    // SAFETY: the name is a C string.
    match unsafe { libc::memfd_create(c"traffic_control policy".as_ptr(), libc::MFD_CLOEXEC) } {
        -1 => Err(io::Error::last_os_error()),
        // SAFETY: the descriptor is new, and ours.
        descriptor => Ok(unsafe { File::from_raw_fd(descriptor) }),
    }
}

/// Holds bytes outside this process's memory while they are not needed.
#[derive(Default)]
pub struct Shelf(Option<File>);

impl Shelf {
    /// Empties `bytes`, unless there is no room for them here.
    pub fn put(&mut self, bytes: &mut Vec<u8>) {
        let stored = self.0.take().map_or_else(create, Ok).and_then(|mut file| {
            file.rewind()?;
            file.write_all(bytes)?;
            file.set_len(bytes.len() as u64).map(|()| file)
        });
        if let Ok(file) = stored {
            (self.0, *bytes) = (Some(file), Vec::new());
        }
    }

    /// Gives back what [`Self::put`] took, if it took anything.
    pub fn fetch(&mut self, bytes: &mut Vec<u8>) -> io::Result<()> {
        match &mut self.0 {
            Some(file) if bytes.is_empty() => {
                file.rewind().and_then(|()| file.read_to_end(bytes)).map(drop)
            }
            _ => Ok(()),
        }
    }
}
