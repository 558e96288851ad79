//! Sessions that keep others waiting for a lock: `max_blocking`, and the `locks` guard.

mod transaction;

pub use transaction::{Membership, Transaction};
