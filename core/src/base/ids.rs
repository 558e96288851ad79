//! The numbers by which one feature names the things of another.

use serde::{Deserialize, Serialize};
use std::num::NonZeroU64;

/// A process's position in the server's process array.
pub type ProcessId = u32;

pub type PortalId = usize;

/// A budget's slot among the counters, and a serial number. It lasts as long as the budget's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BudgetId(pub u64);

impl BudgetId {
    pub(crate) fn new(serial: u64, slot: usize) -> Self {
        Self(serial << 16 | slot as u64)
    }

    pub fn slot(self) -> usize {
        usize::from(self.0 as u16)
    }
}

/// Where a bucket was found. The bucket may be evicted at any time, unless the holder of this
/// reference runs or waits in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BucketRef {
    pub(crate) index: u32,
    pub(crate) identity: NonZeroU64,
}

impl BucketRef {
    pub(crate) fn new(index: usize, identity: u64) -> Option<Self> {
        Some(Self { index: index as u32, identity: NonZeroU64::new(identity)? })
    }
}
