//! What the recorder shares with other processes.

use super::incidents::Incident;
use crate::base::memory::{Locked, SharedMemory};
use std::sync::atomic::AtomicI64;

const INCIDENT_BYTES: usize = 128 * 1024;

pub struct HistoryBoard {
    /// The seconds before this one have been written. Zero until a recorder has started.
    pub recorded_until: &'static AtomicI64,
    /// The date of a crash that no recorder has reported yet, or zero.
    pub crashed_at: &'static AtomicI64,
    /// The length of a JSON array, and its bytes. So open incidents are shown even on a full disk.
    incidents: Locked<usize, u8>,
}

impl HistoryBoard {
    pub fn new(memory: &mut impl SharedMemory) -> Self {
        let (recorded_until, crashed_at) = (memory.one(), memory.one());
        Self { recorded_until, crashed_at, incidents: memory.locked(INCIDENT_BYTES) }
    }

    /// Shows as many of the incidents as fit, from the first.
    pub fn show(&self, incidents: &[Incident]) {
        let shorter_and_shorter = (0..=incidents.len()).rev().map(|count| &incidents[..count]);
        let mut texts = shorter_and_shorter.filter_map(|it| serde_json::to_vec(it).ok());
        let json = texts.find(|it| it.len() <= INCIDENT_BYTES).unwrap_or_default();
        self.incidents.with_rows(|length, bytes| {
            *length = json.len();
            bytes[..json.len()].copy_from_slice(&json);
        });
    }

    pub fn shown(&self) -> Vec<Incident> {
        let json = self.incidents.with_rows(|length, bytes| bytes[..*length].to_vec());
        serde_json::from_slice(&json).unwrap_or_default()
    }
}
