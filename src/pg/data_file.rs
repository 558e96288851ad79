//! Small files of ours in the data directory. A crash leaves the old contents or the new.

use super::{global, guc};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

fn path(name: &str) -> PathBuf {
    guc::data_path(name.as_bytes())
}

pub fn read(name: &str) -> Result<Option<Vec<u8>>, String> {
    match fs::read(path(name)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        read => read.map(Some).map_err(|error| format!("could not read file \"{name}\": {error}")),
    }
}

/// Only one process at a time may write a file.
pub fn write(name: &str, contents: &[u8]) -> Result<(), String> {
    let draft = path(&format!("{name}.tmp"));
    let write = || {
        let mut file = File::create(&draft)?;
        file.write_all(contents)?;
        sync(&file)?;
        fs::rename(&draft, path(name))?;
        sync(&File::open(path("."))?)
    };
    write().map_err(|error| {
        let _may_not_exist = fs::remove_file(&draft);
        format!("could not write file \"{name}\": {error}")
    })
}

pub fn remove(name: &str) -> Result<(), String> {
    match fs::remove_file(path(name)).and_then(|()| sync(&File::open(path("."))?)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.map_err(|error| format!("could not remove file \"{name}\": {error}")),
    }
}

fn sync(file: &File) -> io::Result<()> {
    if global!(enableFsync) { file.sync_all() } else { Ok(()) }
}
