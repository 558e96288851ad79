//! The guards of `traffic_control.protect`, which need no rule. Each is a folder that implements
//! [`Guard`], and none imports another. A guard also serves the budget keys that work as it does.

pub mod cpu;
mod interface;

pub use interface::*;
