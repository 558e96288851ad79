//! The logic of traffic_control, free of Postgres. Time is always an argument.

pub mod charset;
pub mod config;
pub mod rules;
pub mod tags;
pub mod time;
