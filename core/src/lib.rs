//! The logic of traffic_control, free of Postgres. Time is always an argument.

pub mod config;
pub mod time;
