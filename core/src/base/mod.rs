//! Ids, units, text and shared memory. Nothing here knows of budgets or guards.

pub mod cgroup;
pub mod charset;
pub mod cpus;
pub mod drain;
pub mod hash;
pub mod host;
pub mod ids;
pub mod memory;
pub mod size;
pub mod slots;
pub mod text;
pub mod time;
