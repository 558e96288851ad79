//! The `disk` guard.
