//! Health metrics: their latest samples, and the arithmetic behind them.

pub mod board;
pub mod release;
