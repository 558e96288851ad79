//! The `locks` guard.
