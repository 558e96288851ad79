//! The `wal` guard.
