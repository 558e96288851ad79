//! The `snapshots` guard.
