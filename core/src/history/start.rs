//! What the data directory says, before recovery changes it, about how the server came to start.

use super::incidents::RecorderState;
use super::store::HistoryFiles;
use std::fs;
use std::io::Read;
use std::path::Path;
use xxhash_rust::xxh3::xxh3_64;

/// Recovery renames the first to the second.
const BACKUP_LABELS: [&str; 2] = ["backup_label", "backup_label.old"];
const CONTROL_FILE: &str = "global/pg_control";

/// Identifies the backup that the directory was last restored from. Zero if there was none.
pub fn origin(data: &Path) -> u64 {
    let label = BACKUP_LABELS.iter().find_map(|name| fs::read(data.join(name)).ok());
    label.map_or(0, |label| xxh3_64(&label))
}

/// Whether the history came with a base backup or `pg_rewind`, and so is another server's. The second
/// test is for a server whose first start was without this extension.
pub fn is_copied(data: &Path, store: &HistoryFiles) -> bool {
    let differs = |recorded| ![0, recorded].contains(&origin(data));
    data.join(BACKUP_LABELS[0]).exists() || RecorderState::load(store).origin.is_some_and(differs)
}

/// Whether the server's last run ended without a shutdown. A backup looks the same, but is no crash.
pub fn has_crashed(data: &Path) -> bool {
    /// `ControlFileData.state` follows an identifier and two versions, in every release.
    const STATE_AT: usize = 16;
    /// `DB_SHUTDOWNED` and `DB_SHUTDOWNED_IN_RECOVERY`.
    const SHUT_DOWN: [i32; 2] = [1, 2];
    let mut start = [0; STATE_AT + 4];
    let read = fs::File::open(data.join(CONTROL_FILE)).and_then(|mut it| it.read_exact(&mut start));
    let state = start.last_chunk().map_or(0, |bytes| i32::from_ne_bytes(*bytes));
    read.is_ok() && !SHUT_DOWN.contains(&state) && !data.join(BACKUP_LABELS[0]).exists()
}

/// The last time that the server is known to have run.
pub fn last_sign_of_life(data: &Path, store: &HistoryFiles) -> Option<std::time::SystemTime> {
    let checkpoint = fs::metadata(data.join(CONTROL_FILE)).and_then(|it| it.modified());
    checkpoint.ok().max(store.last_write())
}
