//! How much WAL is kept, what keeps it, and what to do about that.

use super::WalServer;
use super::gauge::count_segments;
use crate::base::size::{Bytes, describe};

#[derive(Clone, Debug, Default, PartialEq)]
pub enum WalKeeper {
    Slot {
        name: String,
        is_connected: bool,
    },
    Archiver,
    KeepSize,
    Checkpoint,
    /// There is next to no WAL, so other files have filled the disk.
    #[default]
    Nothing,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct KeptWal {
    pub size: Bytes,
    pub oldest_segment: i64,
    /// What keeps most of it.
    pub keeper: WalKeeper,
    /// Nothing needs the oldest segment, so a checkpoint would remove it.
    pub can_shrink: bool,
}

impl KeptWal {
    pub fn find(server: &impl WalServer) -> Self {
        let (end, segment) = (server.end(), server.segment_size());
        let behind = count_segments(|back| {
            back <= end / segment && server.has_segment(end / segment - back)
        });
        let oldest_segment = end / segment - behind;
        let slot = server.oldest_slot();
        let keeper_of = |it: i64| match &slot {
            Some((from, slot)) if from / segment <= it => slot.clone(),
            _ if server.awaits_archiving(it) => WalKeeper::Archiver,
            _ if (end - server.keep_size()) / segment <= it => WalKeeper::KeepSize,
            _ => WalKeeper::Checkpoint,
        };
        // Only a slot tells of the files of an earlier timeline.
        let from = slot.as_ref().map_or(end, |it| it.0).min(oldest_segment * segment);
        let keeper = match end / segment - from / segment {
            0 => WalKeeper::Nothing,
            count => keeper_of(from / segment + (count - 1) / 2),
        };
        let can_shrink = behind > 0 && keeper_of(oldest_segment) == WalKeeper::Checkpoint;
        Self { size: end - from, oldest_segment, keeper, can_shrink }
    }

    pub fn in_words(&self) -> String {
        let size = describe(self.size);
        match &self.keeper {
            WalKeeper::Slot { name, is_connected } => {
                let state = if *is_connected { "in use" } else { "inactive" };
                format!("The replication slot \"{name}\", which is {state}, keeps {size} of WAL.")
            }
            WalKeeper::Archiver => format!("The archiver keeps {size} of WAL."),
            WalKeeper::KeepSize => format!("wal_keep_size keeps {size} of WAL."),
            WalKeeper::Checkpoint => format!("{size} of WAL waits for a checkpoint."),
            WalKeeper::Nothing => {
                format!("Only {size} of WAL is kept, so other files fill the disk.")
            }
        }
    }

    pub fn advice(&self) -> String {
        let remedy = match &self.keeper {
            WalKeeper::Slot { name, is_connected: true } => {
                &format!("Let the client of slot \"{name}\" catch up")
            }
            WalKeeper::Slot { name, .. } => &format!(
                "If nothing needs the slot, run SELECT pg_drop_replication_slot('{name}'). Otherwise start its client"
            ),
            WalKeeper::Archiver => "See pg_stat_archiver and the log, and repair archiving",
            WalKeeper::KeepSize => "Lower wal_keep_size",
            WalKeeper::Checkpoint => "Write in smaller batches, lower max_wal_size",
            WalKeeper::Nothing => "DROP or TRUNCATE what is not needed, remove other files",
        };
        format!("{remedy}, or enlarge the disk. Writes resume by themselves when there is space.")
    }
}
