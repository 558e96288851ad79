//! The policy in force, and every way to change it.

mod changes;
mod handover;
mod journal;
mod stored;

pub use changes::{install, published, set_disabled, set_published, set_throttles};
pub use handover::{announce, current, failure, listing, version};
pub use journal::{history_store, record_change};
