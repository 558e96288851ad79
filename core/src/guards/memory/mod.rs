//! The `memory` guard.
