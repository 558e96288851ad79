//! The `migrations` guard.
