//! The temporary files of a server, in every tablespace. Each is named after a process.

use crate::base::size::Bytes;
use crate::base::time::{MICROSECOND, SECOND, UnixMicros};
use std::fs::{self, DirEntry, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

const NAME: &str = "pgsql_tmp";

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TempFile {
    /// For a file that parallel workers share, their leader's.
    pub pid: i32,
    pub device: u64,
    pub inode: u64,
    pub size: Bytes,
    pub written_at: UnixMicros,
}

/// Where the files go. Postgres makes each directory when it first needs it.
pub fn directories(data_directory: &Path) -> impl Iterator<Item = PathBuf> {
    let tablespaces = entries(data_directory.join("pg_tblspc"));
    let versions = tablespaces.flat_map(|tablespace| entries(tablespace.path()));
    let parents = versions.map(|version| version.path()).chain([data_directory.join("base")]);
    parents.map(|parent| parent.join(NAME))
}

/// Files come and go meanwhile, so one that cannot be read is left out.
pub fn list(data_directory: &Path) -> Vec<TempFile> {
    let mut files = Vec::new();
    for entry in directories(data_directory).flat_map(entries) {
        let Some((pid, about)) = pid_of(&entry).zip(entry.metadata().ok()) else {
            continue;
        };
        let file = |about: Metadata| TempFile {
            pid,
            device: about.dev(),
            inode: about.ino(),
            size: about.len() as Bytes,
            written_at: (about.mtime().saturating_mul(SECOND / MICROSECOND))
                .saturating_add(about.mtime_nsec() / MICROSECOND),
        };
        if about.is_dir() {
            files.extend(entries(entry.path()).filter_map(|it| it.metadata().ok()).map(file));
        } else {
            files.push(file(about));
        }
    }
    files
}

/// A file is `pgsql_tmpPID.N`, and a set of shared ones is a directory `pgsql_tmpPID.N.fileset`.
fn pid_of(entry: &DirEntry) -> Option<i32> {
    entry.file_name().to_str()?.strip_prefix(NAME)?.split_once('.')?.0.parse().ok()
}

fn entries(directory: PathBuf) -> impl Iterator<Item = DirEntry> {
    fs::read_dir(directory).into_iter().flatten().map_while(Result::ok)
}
