//! The metrics of WAL that waits for the archive or for a replication slot.

use crate::pg::{clock, global, wal};
use std::io;
use traffic_control_core::base::time::Nanos;

/// A server process works in the data directory.
const ARCHIVE_STATUS: &str = "pg_wal/archive_status";
/// The rest after a listing, in times its duration. A stuck archive can leave a million files.
const REST: Nanos = 50;

#[derive(Default)]
pub struct Archive {
    waiting_segments: usize,
    list_again_at: Nanos,
}

impl Archive {
    /// The archiver's statistics would be cheaper, but a crash or a reset loses them.
    pub fn backlog(&mut self) -> Result<f64, String> {
        let start = clock::now();
        if global!(XLogArchiveMode) != 0 && start >= self.list_again_at {
            self.waiting_segments = count_waiting_segments()
                .map_err(|error| format!("could not read {ARCHIVE_STATUS}: {error}"))?;
            self.list_again_at = start + REST * (clock::now() - start);
        }
        Ok(self.waiting_segments as f64 * f64::from(global!(wal_segment_size)))
    }
}

fn count_waiting_segments() -> io::Result<usize> {
    std::fs::read_dir(ARCHIVE_STATUS)?.try_fold(0, |count, file| {
        let name = file?.file_name();
        let waiting = name.as_encoded_bytes().strip_suffix(b".ready");
        // The history files of backups and timelines are tiny.
        let is_segment = waiting.is_some_and(|name| name.iter().all(u8::is_ascii_hexdigit));
        Ok(count + usize::from(is_segment))
    })
}

pub fn slot_backlog() -> f64 {
    let oldest = wal::slots().filter_map(|slot| slot.keeps_from).min();
    oldest.map_or(0, |oldest| wal::end().saturating_sub(oldest)) as f64
}

pub fn standbys_missing(ignored: &[String]) -> f64 {
    let missing = wal::slots().filter(|slot| slot.is_physical && !slot.is_connected);
    missing.filter(|slot| !ignored.contains(&slot.name)).count() as f64
}
