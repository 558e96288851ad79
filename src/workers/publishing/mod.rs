//! One policy on every replica: a table that Postgres replicates, and a worker that follows it.
//!
//! Neither exists until the first `publish`, which makes the table. Each new row calls [`announce`],
//! which has every server's sampler start its follower.

mod follower;
mod subscribers;
mod supervisor;
pub mod table;

pub use subscribers::install;
pub use supervisor::FollowerSupervisor;

use crate::pg::notice;
use crate::shmem;
use std::sync::atomic::Ordering::SeqCst;

/// Tells this server now, and its standbys at the commit, that the table is getting a row.
pub fn announce() {
    table::WRITING.acquire();
    notice::send_at_commit();
    if let Some(segment) = shmem::segment() {
        segment.workers.publishing.has_news.store(true, SeqCst);
        segment.wake_watch();
    }
}
