//! The `connections` guard.
