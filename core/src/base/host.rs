//! What any feature may ask of the server about its processes.

use super::ids::ProcessId;
use super::time::{Nanos, UnixMicros};

pub trait Host: Sync {
    fn date(&self) -> UnixMicros;
    fn is_standby(&self) -> bool;

    fn pid_of(&self, process: ProcessId) -> i32;
    /// Takes a system call.
    fn cpu_of(&self, process: ProcessId) -> Nanos;
    /// Whether the process is in one of Postgres's waits.
    fn is_waiting(&self, process: ProcessId) -> bool;
    fn waits_for_a_lock(&self, process: ProcessId) -> bool;
    /// Whether others wait for a lock that the process may keep even if its transaction aborts.
    fn blocks_by_a_session_lock(&self, process: ProcessId) -> bool;

    /// Ends the process's sleep in a queue or a pause.
    fn wake(&self, process: ProcessId);
    /// Wakes the parallel workers of the calling process.
    fn wake_my_workers(&self);
    fn wake_watch(&self);
    /// Asks for a checkpoint in the process, even if it sleeps.
    fn prod(&self, process: ProcessId);
}
