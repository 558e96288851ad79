//! Health metrics: their latest samples, and the arithmetic behind them.

pub mod board;
pub mod commits;
pub mod heartbeat;
pub mod lag;
pub mod lanes;
mod replay_rate;
pub mod schedule;
mod wal_history;

/// A position in the write-ahead log, in bytes.
pub type Lsn = u64;
