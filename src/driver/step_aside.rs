//! Takes a statement's table locks before it runs, so that it can give them back while it waits.
//!
//! Nothing of the statement has happened by then, so nothing is repeated. Postgres then runs it as
//! ever, and finds that it has the locks.

use super::foresee::Statement;
use super::{Connection, obey, peek};
use crate::pg::report::{Fallible, Report, check_for_interrupts};
use crate::pg::table_locks::{self, TableLock, Taken, catalog_version};
use crate::pg::{Local, checkpoint, clock, locks, process, sleep, subtransaction};
use std::cell::RefCell;
use traffic_control_core::step_aside::{Breach, LOOK_EVERY, Sight, Step, Tries};
use traffic_control_core::time::Nanos;

/// It is here only while it is in a lock's queue.
static WAITING: Local<RefCell<Option<Waiter>>> = Local(RefCell::new(None));

#[derive(Default)]
struct Waiter {
    tries: Tries,
    /// In this try, and not held before.
    taken: Vec<TableLock>,
    /// The last lock that it waited for, in words. No catalog may be read during a wait.
    wanted: String,
    /// One of those that it last kept waiting.
    held_up: i32,
    leaves_for: Option<Breach>,
}

/// While it exists, those who watch for blockers leave this statement to step aside by itself.
struct Announcement;

impl Announcement {
    fn new() -> Self {
        peek(|it| it.expect_to_step_aside(true));
        Self
    }
}

impl Drop for Announcement {
    fn drop(&mut self) {
        peek(|it| it.expect_to_step_aside(false));
    }
}

pub fn take_locks(statement: Statement) -> Fallible<()> {
    if peek(Connection::may_step_aside) != Some(true) || !statement.locks_first() {
        return Ok(());
    }
    if take_at_once(statement)? { Ok(()) } else { take_in_tries(statement) }
}

/// Takes all or none, with no subtransaction.
fn take_at_once(statement: Statement) -> Fallible<bool> {
    let (version, wanted) = (catalog_version(), statement.locks());
    // A standby would not hear that such a lock was given back.
    let mut after_it = wanted.iter().skip_while(|lock| !lock.reaches_standbys()).skip(1);
    if after_it.any(|lock| !lock.holders().is_empty()) {
        return Ok(false);
    }
    let mut count = 0;
    while count < wanted.len() && wanted[count].take(false)?.is_some() {
        count += 1;
    }
    let has_all =
        count == wanted.len() && (catalog_version() == version || statement.locks() == wanted);
    if !has_all {
        wanted[..count].iter().for_each(|lock| lock.give_back());
    }
    Ok(has_all)
}

#[cold]
fn take_in_tries(statement: Statement) -> Fallible<()> {
    let mut waiter = Waiter { tries: Tries::new(table_locks::timeouts()), ..Waiter::default() };
    let mut has_told = false;
    let _announced = Announcement::new();
    while let Some(looks) = table_locks::Wakes::every(LOOK_EVERY) {
        let mut left = None;
        if subtransaction::attempt(|| try_once(statement, &mut waiter, &mut left))? {
            break;
        }
        drop(looks);
        check_for_interrupts()?;
        // Otherwise the catalogs have changed, and it starts again at once.
        if let Some((lock, breach)) = left {
            let until = waiter.tries.stepped_aside(lock.holders(), clock::now());
            if !std::mem::replace(&mut has_told, true) {
                waiter.tell(breach)?;
            }
            stay_aside(until)?;
            waiter.tries.try_again(&lock.holders(), clock::now());
        }
    }
    Ok(())
}

/// Returns whether it has all the locks. `left` is set if it stepped aside.
fn try_once(
    statement: Statement,
    waiter: &mut Waiter,
    left: &mut Option<(TableLock, Breach)>,
) -> Fallible<bool> {
    let (mut version, mut wanted) = (catalog_version(), statement.locks());
    let (mut taken, mut count) = (Vec::new(), 0);
    while let Some(&lock) = wanted.get(count) {
        let at_once = lock.take(false)?;
        if at_once.is_none()
            && let Some(breach) = wait_for(lock, &taken, waiter)?
        {
            *left = Some((lock, breach));
            return Ok(false);
        }
        taken.extend((at_once != Some(Taken::Again)).then_some(lock));
        count += 1;
        // A table may have been renamed, dropped or given away before we had its lock.
        if (at_once.is_none() || count == wanted.len())
            && std::mem::replace(&mut version, catalog_version()) != version
        {
            let now_wanted = statement.locks();
            if !now_wanted.starts_with(&wanted[..count]) {
                return Ok(false);
            }
            wanted = now_wanted;
        }
    }
    Ok(true)
}

/// Waits in the lock's queue until it has the lock, or has a reason to leave.
fn wait_for(lock: TableLock, taken: &[TableLock], waiter: &mut Waiter) -> Fallible<Option<Breach>> {
    (waiter.taken, waiter.wanted) = (taken.to_vec(), lock.describe());
    waiter.tries.begin_waiting(lock.table.to_u32(), clock::now());
    WAITING.replace(Some(std::mem::take(waiter)));
    let outcome = lock.take(true);
    *waiter = WAITING.take().unwrap_or_default();
    match (outcome, waiter.leaves_for.take()) {
        (Err(ours), Some(breach)) => {
            ours.discard();
            // Our error cut short the serving of interrupts.
            checkpoint::request();
            Ok(Some(breach))
        }
        (outcome, _) => {
            waiter.tries.end_waiting(clock::now());
            outcome.map(|_| None)
        }
    }
}

/// For each checkpoint. An error is the only way out of a lock's queue.
pub fn look_at_queues() -> Fallible<()> {
    let mut waiting = WAITING.borrow_mut();
    let Some(waiter) = waiting.as_mut().filter(|_| process::waits_for_a_lock(process::me())) else {
        return Ok(());
    };
    let queues = table_locks::queues(&waiter.taken);
    let sight = Sight {
        at_stake: peek(|it| it.limits_that_protect(&queues.held_up)).unwrap_or_default(),
        keeps_a_wanted_lock: queues.keeps_a_wanted_lock,
        is_behind_autovacuum: queues.is_behind_autovacuum,
    };
    waiter.held_up = queues.held_up.first().map_or(0, |&other| process::pid_of(other));
    peek(|it| it.expect_to_step_aside(!sight.keeps_a_wanted_lock));
    match waiter.tries.look(&sight, clock::now()) {
        Step::Stay => {}
        Step::TimeOut => table_locks::time_out(),
        Step::CheckForDeadlock => table_locks::check_for_deadlock(),
        Step::Warn(breach) => waiter.tell(breach)?,
        Step::Aside(breach) => {
            waiter.leaves_for = Some(breach);
            return Err(Report::note("stepping aside").error());
        }
    }
    Ok(())
}

/// It comes back early if someone waits for its transaction, so that a deadlock can be found.
fn stay_aside(until: Nanos) -> Fallible<()> {
    while clock::now() < until && !locks::blocks_others() {
        obey::held_back(|| sleep::whatever_the_client_does(until.min(clock::now() + LOOK_EVERY)))?;
    }
    Ok(())
}

impl Waiter {
    fn tell(&self, breach: Breach) -> Fallible<()> {
        obey::event(|it| it.tell_of_stepping_aside(breach, &self.wanted, self.held_up))
    }
}
