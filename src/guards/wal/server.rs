//! WAL's files and their keepers. Files are asked for by name, since a listing can be slow.

use super::{HAS_NESTED_WRITE, open_statement, purpose};
use crate::pg::{global, machine, raw, wal};
use pgrx::pg_sys;
use std::ffi::c_int;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use traffic_control_core::base::size::{Bytes, MEGABYTE};
use traffic_control_core::guards::wal::{Effects, Purpose, WalDisk, WalKeeper, WalServer};

unsafe extern "C-unwind" {
    fn RequestCheckpoint(flags: c_int);
}

/// Paths are relative to the data directory, in which a server process works.
#[derive(Clone)]
pub struct WalFiles;

impl WalFiles {
    fn name_of(&self, segment: i64) -> String {
        // SAFETY: reads shared memory, on a primary.
        let (timeline, per_log) =
            (unsafe { pg_sys::GetWALInsertionTimeLine() }, (1 << 32) / self.segment_size());
        format!("{timeline:08X}{:08X}{:08X}", segment / per_log, segment % per_log)
    }
}

impl WalServer for WalFiles {
    fn disk(&self) -> Option<WalDisk> {
        let disk = machine::file_system(c"pg_wal").ok()?;
        let bytes = |blocks| (blocks as Bytes).saturating_mul(disk.f_frsize as Bytes);
        let size = bytes(disk.f_blocks.saturating_sub(disk.f_bfree) + disk.f_bavail);
        (size > 0).then(|| WalDisk { size, free: bytes(disk.f_bavail) })
    }

    fn shares_disk_with_data(&self) -> bool {
        let [wal, data] =
            ["pg_wal", "base"].map(|it| Path::new(it).metadata().map(|it| it.dev()).ok());
        wal == data
    }

    fn segment_size(&self) -> Bytes {
        global!(wal_segment_size).into()
    }

    fn end(&self) -> Bytes {
        // SAFETY: reads shared memory, on a primary.
        unsafe { pg_sys::GetXLogInsertRecPtr() as Bytes }
    }

    fn has_segment(&self, segment: i64) -> bool {
        Path::new("pg_wal").join(self.name_of(segment)).exists()
    }

    fn oldest_slot(&self) -> Option<(Bytes, WalKeeper)> {
        let (from, slot) =
            wal::slots().filter_map(|it| Some((it.keeps_from?, it))).min_by_key(|it| it.0)?;
        Some((from as Bytes, WalKeeper::Slot { name: slot.name, is_connected: slot.is_connected }))
    }

    fn awaits_archiving(&self, segment: i64) -> bool {
        global!(XLogArchiveMode) != 0
            && Path::new(&format!("pg_wal/archive_status/{}.ready", self.name_of(segment))).exists()
    }

    fn keep_size(&self) -> Bytes {
        Bytes::from(global!(wal_keep_size_mb)) * MEGABYTE
    }

    fn start_checkpoint(&self) {
        // SAFETY: without the flag to wait, it only signals the checkpointer, and raises no error.
        unsafe {
            RequestCheckpoint((pg_sys::CHECKPOINT_IMMEDIATE | pg_sys::CHECKPOINT_FORCE) as c_int)
        }
    }

    fn purpose(&self) -> Purpose {
        purpose::of_portal()
    }

    fn has_nested_write(&self) -> bool {
        HAS_NESTED_WRITE.get() == open_statement()
    }

    fn effects(&self) -> Effects {
        let (wal, pages) = (global!(pgWalUsage), global!(pgBufferUsage));
        // SAFETY: both read a variable.
        let (transaction, command) =
            unsafe { (raw::GetTopTransactionIdIfAny(), pg_sys::GetCurrentCommandId(false)) };
        Effects {
            transaction: transaction.into_inner(),
            command,
            wal_records: wal.wal_records,
            wal_bytes: wal.wal_bytes as Bytes,
            pages_visited: pages.shared_blks_hit + pages.shared_blks_read,
        }
    }
}
