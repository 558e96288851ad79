//! The memory and temporary files that running statements hold, and which to stop when they hold
//! too much. Budgets and guards share all of it.

pub mod choice;
pub mod machine_memory;
pub mod process_memory;
pub mod temp_files;

use crate::size::Bytes;

/// Of the machine's memory, or of a file system.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Room {
    pub free: Bytes,
    /// What a guard keeps free.
    pub reserve: Bytes,
}

impl Room {
    /// Negative if it is short.
    pub fn spare(self) -> Bytes {
        self.free - self.reserve
    }
}
