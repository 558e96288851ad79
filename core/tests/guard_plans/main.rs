//! The `plans` guard.

mod backend;
mod controller;
mod guard;
mod outline;
#[path = "../server/mod.rs"]
mod server;
