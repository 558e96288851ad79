//! `traffic_control.min_free_disk`.

use super::config;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum FreeSpace {
    /// The lesser of 5% and 5 GB.
    #[default]
    Automatic,
    Bytes(i64),
    Percent(f64),
}

impl FreeSpace {
    pub fn parse(text: &str) -> Result<Self, String> {
        match text.trim() {
            "" => Ok(Self::Automatic),
            text if text.ends_with('%') => config::parse_percentage(text).map(Self::Percent),
            text => config::parse_size(text).map(Self::Bytes),
        }
    }

    /// In bytes, on a file system of this many.
    pub fn of(self, size: i64) -> i64 {
        match self {
            Self::Automatic => (size / 20).min(5 << 30),
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => (size as f64 * percent / 100.0) as i64,
        }
    }
}
