//! The guards of `traffic_control.protect`, which need no rule. Each is a folder that implements
//! [`Guard`], and none imports another. A guard also serves the budget keys that work as it does.

pub mod connections;
pub mod cpu;
pub mod disk;
pub mod holdings;
mod interface;
pub mod locks;
pub mod memory;
pub mod migrations;
pub mod plans;
pub mod pool;
pub mod snapshots;
pub mod wal;

pub use interface::*;
