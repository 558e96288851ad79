//! Health metrics: the built-in ones, read from shared memory and the operating system, and custom queries.

pub(super) mod builtin;
pub mod commits;
pub(super) mod custom;
mod replication;
mod retained_wal;
