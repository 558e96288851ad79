//! A health metric that a threshold can name.

use super::config::{BuiltinMetric, CustomMetric, Unit};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Metric {
    Builtin(BuiltinMetric),
    /// `definition` keeps a reload from showing one query's sample as another's.
    Custom {
        position: u8,
        definition: u64,
    },
}

impl Metric {
    pub fn custom(position: usize, metric: &CustomMetric) -> Self {
        Self::Custom {
            position: position as u8,
            definition: crate::base::hash::stable_hash(metric),
        }
    }

    pub fn unit(self) -> Unit {
        match self {
            Self::Builtin(metric) => metric.unit(),
            Self::Custom { .. } => Unit::Number,
        }
    }

    /// Whether a statement that waited for this metric could be what keeps it high, by the snapshot
    /// and locks that it holds.
    pub fn is_held_up_by_waiters(self, on_standby: bool) -> bool {
        match self {
            Self::Builtin(BuiltinMetric::XminAge) => true,
            Self::Builtin(BuiltinMetric::ReplicationLag) => on_standby,
            _ => false,
        }
    }

    pub fn recovers_in_a_pause(self, on_standby: bool) -> bool {
        use BuiltinMetric::{ArchiveBacklog, CommitDelay, LoadAverage, ReplicationLag};
        match self {
            Self::Builtin(ReplicationLag) => !on_standby,
            Self::Builtin(ArchiveBacklog | CommitDelay | LoadAverage) => true,
            _ => false,
        }
    }

    pub(crate) fn place(self) -> (usize, u64) {
        match self {
            Self::Builtin(metric) => (metric as usize, 1),
            Self::Custom { position, definition } => {
                (BuiltinMetric::ALL.len() + position as usize, definition)
            }
        }
    }
}
