//! The worker that puts the newest published version in force on this server.
//!
//! It holds a snapshot and a lock only while it reads, never waits for that lock, and leaves as soon
//! as a command wants the database to itself.

use super::table::{self, NAME, UNTRUSTED, WRITING};
use crate::pg::named_lock::NamedLock;
use crate::pg::report::{Fallible, Report, boundary};
use crate::pg::table::{Absent, Stamp, TableRow};
use crate::pg::{clock, global, guc, wal, worker};
use crate::shmem::{self, Segment};
use crate::{policy, settings};
use pgrx::pg_sys;
use std::sync::atomic::Ordering::SeqCst;
use traffic_control_core::base::time::{MILLISECOND, Nanos, SECOND};
use traffic_control_core::policy::Published;

const LOOK_EVERY: Nanos = 100 * MILLISECOND;
const COPY_AGAIN_AFTER: Nanos = 10 * SECOND;

#[unsafe(no_mangle)]
extern "C-unwind" fn traffic_control_follower(generation: pg_sys::Datum) {
    let Some(segment) = shmem::segment() else {
        return;
    };
    segment.workers.publishing.has_news.store(false, SeqCst);
    worker::begin_in_database(
        &settings::policy_database(),
        pg_sys::BGWORKER_BYPASS_ALLOWCONN,
        on_fatal_error,
    );
    boundary(|| {
        guc::set_for_session(c"default_transaction_isolation", c"read committed");
        let in_force = policy::published().map_err(|error| Report::note(error).error())?;
        Follower {
            segment,
            in_force,
            read: None,
            published_by: None,
            rejected: None,
            uncopied: None,
        }
        .follow(generation.value() as u32)
    });
}

fn on_fatal_error(error: &str) {
    let Some(segment) = shmem::segment().filter(|_| !worker::is_terminated()) else {
        return;
    };
    // A server on which nothing is published need not have the database.
    if !worker::is_connected() && !policy::current(segment).has_published {
        segment.workers.publishing.has_nothing_to_follow.store(true, SeqCst);
        return report(segment, "");
    }
    report(segment, &format!("could not read what is published: {error}"));
}

/// Shows `trouble` in `status`, and has the sampler log it.
fn report(segment: &Segment, trouble: &str) {
    let shown = &segment.workers.publishing.trouble;
    if !shown.holds(trouble) {
        shown.store(trouble);
        segment.wake_watch();
    }
}

enum Newest {
    Unchanged,
    New(Stamp, Published, Option<String>),
    None,
    Misshapen,
}

struct Follower {
    segment: &'static Segment,
    in_force: Published,
    /// The row that was read last.
    read: Option<Stamp>,
    published_by: Option<String>,
    /// Why that row is not wholly in force, and the version of the local policy that it was checked against.
    rejected: Option<(String, u64)>,
    /// Why the version in force could not be saved to the data directory, and when that was tried.
    uncopied: Option<(String, Nanos)>,
}

impl Follower {
    fn follow(mut self, generation: u32) -> Fallible<()> {
        let (workers, database) = (self.segment.workers, global!(MyDatabaseId).to_u32());
        while workers.generation.load(SeqCst) == generation
            && NamedLock::to_enter_database(database).is_free()
        {
            // Clear the flag before reading, so that a version being written is either read or announced later.
            workers.publishing.has_news.store(false, SeqCst);
            let may_leave = self.read.is_none() && WRITING.is_free();
            let trouble = match worker::in_transaction(|| {
                table::read(false, |rows| self.newest(rows))
            }) {
                Ok(Newest::Unchanged) => self.trouble()?,
                Ok(Newest::New(stamp, offered, by)) => {
                    (self.read, self.published_by) = (Some(stamp), by);
                    self.take(offered)?;
                    self.trouble()?
                }
                Err(Absent::Busy) => workers.publishing.trouble.load(),
                Err(Absent::Untrusted) => UNTRUSTED.to_owned(),
                Ok(Newest::Misshapen) => format!("{NAME} lacks a column, or has a null"),
                // Keep the policy: a restore empties the table briefly, and the database's owner can drop it.
                Ok(Newest::None) | Err(Absent::Missing)
                    if policy::current(self.segment).has_published =>
                {
                    format!(
                        "{NAME} is missing or empty, so this server's copy stays in force; publish again"
                    )
                }
                Ok(Newest::None) | Err(Absent::Missing) => {
                    (self.read, self.rejected) = (None, None);
                    self.put_in_force(Published::default())?;
                    if may_leave {
                        workers.publishing.has_nothing_to_follow.store(true, SeqCst);
                        report(self.segment, "");
                        return Ok(());
                    }
                    String::new()
                }
            };
            report(self.segment, &trouble);
            worker::rest_until(clock::now() + LOOK_EVERY)?;
        }
        Ok(())
    }

    fn newest(&self, rows: &[TableRow]) -> Newest {
        let Some(row) = table::newest(rows) else {
            return Newest::None;
        };
        // A reload may have added a custom metric that the rejected version needs.
        let may_suit_now =
            self.rejected.as_ref().is_some_and(|(_, at)| *at != policy::version(self.segment));
        if self.read == Some(row.stamp()) && !may_suit_now {
            return Newest::Unchanged;
        }
        table::contents(row).map_or(Newest::Misshapen, |offered| {
            Newest::New(row.stamp(), offered, row.text(c"published_by"))
        })
    }

    fn take(&mut self, offered: Published) -> Fallible<()> {
        let version = policy::version(self.segment);
        let (taken, cause) = self.in_force.advance(offered, &policy::current(self.segment));
        self.rejected = cause.map(|cause| (cause, version));
        self.put_in_force(taken)
    }

    fn put_in_force(&mut self, published: Published) -> Fallible<()> {
        if published == self.in_force {
            return Ok(());
        }
        self.in_force = published;
        self.store()
    }

    fn store(&mut self) -> Fallible<()> {
        // Otherwise a standby that crashed could open before replaying this version, and go back to an older one.
        wal::never_open_before_now();
        let copied = worker::in_transaction(|| {
            policy::set_published(&self.in_force, self.published_by.as_deref())
        })?;
        self.uncopied = copied.err().map(|cause| (cause, clock::now()));
        Ok(())
    }

    fn trouble(&mut self) -> Fallible<String> {
        if self.uncopied.as_ref().is_some_and(|(_, at)| clock::now() - at >= COPY_AGAIN_AFTER) {
            self.store()?;
        }
        let uncopied = (self.uncopied.as_ref()).map(|(cause, _)| {
            format!("what is published would not be in force at a start: {cause}")
        });
        Ok(self.rejected.as_ref().map(|(cause, _)| cause.clone()).or(uncopied).unwrap_or_default())
    }
}
