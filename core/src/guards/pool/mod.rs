//! The `pool` guard.
