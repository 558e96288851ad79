//! The `locks` guard: who is blamed for a wait, and when DDL steps aside.

mod blockers;
#[path = "../server/mod.rs"]
mod server;
mod step_aside;
