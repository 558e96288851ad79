//! The `plans` guard.
