//! Background workers.

pub mod watch;
