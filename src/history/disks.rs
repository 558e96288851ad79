//! Watches the free space of the server's file systems, and finds what takes it.

use crate::pg::{clock, global, machine, wal};
use std::collections::HashMap;
use std::ffi::CString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use traffic_control_core::base::size::Bytes;
use traffic_control_core::base::time::{Nanos, SECOND};
use traffic_control_core::history::incidents::{DiskForecast, IncidentText};

const WAL: &str = "pg_wal";
const TEMPORARY_FILES: &str = "base/pgsql_tmp";
/// A stuck archive can leave a million files to list.
const BETWEEN_LISTINGS: Nanos = 30 * SECOND;

/// In words, with its size and its remedy.
type SpaceHolder = (String, Bytes, &'static str);

#[derive(Default)]
struct WatchedDisk {
    forecast: DiskForecast,
    holders: Option<(Nanos, Vec<SpaceHolder>)>,
}

/// By device.
#[derive(Default)]
pub struct Disks(HashMap<u64, WatchedDisk>);

impl Disks {
    /// An account for each disk that will be full, with its device as the key.
    pub fn check(&mut self) -> Vec<(u64, IncidentText)> {
        let tablespaces =
            fs::read_dir("pg_tblspc").into_iter().flatten().flatten().map(|it| it.path());
        let (mut seen, mut accounts, now) = (Vec::new(), Vec::new(), clock::now());
        for directory in [".", WAL].map(PathBuf::from).into_iter().chain(tablespaces) {
            let Some((device, free)) = free_space(&directory).filter(|it| !seen.contains(&it.0))
            else {
                continue;
            };
            seen.push(device);
            let disk = self.0.entry(device).or_default();
            if let Some(warning) = disk.forecast.add(free, now) {
                disk.holders.take_if(|it| now - it.0 >= BETWEEN_LISTINGS);
                let (_, holders) = disk.holders.get_or_insert_with(|| (now, holders_on(device)));
                let place = if directory == Path::new(".") {
                    "the data directory".into()
                } else {
                    directory.to_string_lossy()
                };
                accounts.push((device, warning.account(&place, holders)));
            }
        }
        accounts
    }
}

fn device_of(path: impl AsRef<Path>) -> Option<u64> {
    fs::metadata(path).ok().map(|it| it.dev())
}

fn free_space(directory: &Path) -> Option<(u64, Bytes)> {
    let disk = machine::file_system(&CString::new(directory.as_os_str().as_bytes()).ok()?).ok()?;
    Some((device_of(directory)?, (disk.f_bavail as Bytes).saturating_mul(disk.f_frsize as Bytes)))
}

fn holders_on(device: u64) -> Vec<SpaceHolder> {
    let mut holders = Vec::new();
    if device_of(WAL) == Some(device) {
        holders.extend(wal::slots().filter_map(|slot| {
            let kept = wal::end().saturating_sub(slot.keeps_from?) as Bytes;
            let what = format!("WAL that replication slot \"{}\" keeps", slot.name);
            Some((what, kept, "Let the slot's consumer catch up, or drop the slot."))
        }));
        let statuses = fs::read_dir("pg_wal/archive_status").into_iter().flatten().flatten();
        let waiting = statuses.filter(|it| it.file_name().as_bytes().ends_with(b".ready")).count();
        let size = waiting as Bytes * Bytes::from(global!(wal_segment_size));
        let remedy = "Repair archiving. pg_stat_archiver and the server log say why it fails.";
        holders.push(("WAL that is not archived yet".to_owned(), size, remedy));
    }
    if device_of(TEMPORARY_FILES) == Some(device) {
        let remedy = "Cancel the statement that has the most temp_bytes in the activity view.";
        holders.push((
            "temporary files".to_owned(),
            size_of_tree(Path::new(TEMPORARY_FILES)),
            remedy,
        ));
    }
    holders
}

fn size_of_tree(directory: &Path) -> Bytes {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(it) if it.is_dir() => size_of_tree(&entry.path()),
        metadata => metadata.map_or(0, |it| it.len() as Bytes),
    };
    entries.map(size).sum()
}
