//! The metrics of WAL that waits for the archive or for a replication slot.

use crate::pg::{clock, global, wal};
use std::fs::{self, ReadDir};
use std::io;
use traffic_control_core::base::time::{MILLISECOND, Nanos};

/// A server process works in the data directory.
const ARCHIVE_STATUS: &str = "pg_wal/archive_status";
/// A stuck archive can leave a million files, so a listing is cut into slices, with the watch in between.
const SLICE: Nanos = MILLISECOND;
/// The rest after a listing, as a multiple of the time that its slices took.
const REST: Nanos = 50;

struct ArchiveListing {
    files: ReadDir,
    waiting_segments: usize,
    took: Nanos,
}

#[derive(Default)]
pub struct Archive {
    waiting_segments: usize,
    error: Option<io::Error>,
    listing: Option<ArchiveListing>,
    list_again_at: Nanos,
}

impl Archive {
    /// The archiver's statistics would be cheaper, but a crash or a reset loses them.
    pub fn backlog(&mut self) -> Result<f64, String> {
        if global!(XLogArchiveMode) != 0
            && self.listing.is_none()
            && clock::now() >= self.list_again_at
        {
            let files = fs::read_dir(ARCHIVE_STATUS).map_err(|error| self.error = Some(error));
            self.listing =
                files.ok().map(|files| ArchiveListing { files, waiting_segments: 0, took: 0 });
            self.continue_listing();
        }
        match self.error.take() {
            Some(error) => Err(format!("could not read {ARCHIVE_STATUS}: {error}")),
            None => Ok(self.waiting_segments as f64 * f64::from(global!(wal_segment_size))),
        }
    }

    /// Lists one slice. Returns when to call again, unless the listing is done.
    pub fn continue_listing(&mut self) -> Option<Nanos> {
        let (mut listing, start) = (self.listing.take()?, clock::now());
        while let Some(file) = listing.files.next() {
            let name = file.map_err(|error| self.error = Some(error)).ok()?.file_name();
            let waiting = name.as_encoded_bytes().strip_suffix(b".ready");
            // The history files of backups and timelines are tiny.
            let is_segment = waiting.is_some_and(|name| name.iter().all(u8::is_ascii_hexdigit));
            listing.waiting_segments += usize::from(is_segment);
            if clock::now() - start >= SLICE {
                listing.took += SLICE;
                self.waiting_segments = self.waiting_segments.max(listing.waiting_segments);
                self.listing = Some(listing);
                return Some(clock::now() + SLICE);
            }
        }
        self.waiting_segments = listing.waiting_segments;
        self.list_again_at = start + REST * (listing.took + clock::now() - start);
        None
    }
}

pub fn slot_backlog() -> f64 {
    let oldest = wal::slots().filter_map(|slot| slot.keeps_from).min();
    oldest.map_or(0, |oldest| wal::end().saturating_sub(oldest)) as f64
}

pub fn standbys_missing(ignored: &[String]) -> f64 {
    let missing = wal::slots().filter(|slot| slot.is_physical && !slot.is_connected);
    missing.filter(|slot| !ignored.contains(&slot.name)).count() as f64
}
