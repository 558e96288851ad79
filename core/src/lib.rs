//! The logic of traffic_control, free of Postgres. Time is always an argument.

pub mod blockers;
mod cgroup;
pub mod charset;
pub mod config;

pub mod cpus;
pub mod gate;
pub mod guards;
pub mod health;
pub mod holdings;
pub mod limits;
pub mod log_limit;
pub mod logins;
pub mod model;
pub mod policy;
pub mod resources;
pub mod rules;
pub mod shared;
pub mod size;
pub mod statement;
pub mod step_aside;
pub mod tags;
pub mod time;
pub mod turns;
pub mod watch;
