//! Takes a statement's table locks before it runs, so that it can give them back while it waits.
//!
//! The statement has done nothing by then, so nothing is repeated. Postgres then runs it as usual,
//! and finds that it already has the locks.

use super::foresee::{Locks, Statement};
use super::{Connection, obey, peek};
use crate::pg::report::{Fallible, check_for_interrupts};
use crate::pg::table_locks::{self, TableLock, Taken, catalog_version};
use crate::pg::{
    Local, checkpoint, clock, earlier_locks, lock_waits, process, sleep, subtransaction,
};
use std::cell::RefCell;
use traffic_control_core::base::time::Nanos;
use traffic_control_core::guards::locks::step_aside::{
    Decision, LOOK_EVERY, LockWait, Obstacle, Sight, Step, Tries,
};
use traffic_control_core::guards::locks::{Deadlock, LockedTable, Position, Session};

/// Set only while the statement is in a lock's queue, for the checkpoints that come there.
static WAITING: Local<RefCell<Option<Waiter>>> = Local(RefCell::new(None));

#[derive(Default)]
struct Waiter {
    tries: Tries,
    /// The locks of this try that the transaction did not have before.
    taken: Vec<TableLock>,
    /// The locks whose waits ended in a deadlock, latest first. Later tries take them first.
    take_first: Vec<TableLock>,
    /// Found before the first wait, since no catalog may be read during one.
    earlier_lock: Option<Obstacle>,
    /// The current or last wait.
    wait: LockWait,
    sight: Sight,
    leaves_for: Option<Decision>,
}

/// Clears what other processes see of the stepping aside, however the statement ends.
struct ClearOnDrop;

impl Drop for ClearOnDrop {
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

/// Whether this backend waits for a lock that `take_locks` foresaw.
pub fn is_waiting() -> bool {
    WAITING.try_borrow().map_or(true, |it| it.is_some())
}

/// Takes all the locks or none, without waiting and without a subtransaction.
fn take_at_once(statement: Statement) -> Fallible<bool> {
    let (version, locks) = (catalog_version(), statement.locks());
    let wanted = &locks.in_order;
    // Only the end of a subtransaction tells standbys that such a lock was given back.
    let mut after_it = wanted.iter().skip_while(|lock| !lock.reaches_standbys()).skip(1);
    if after_it.any(|lock| !lock.holders().is_empty()) {
        return Ok(false);
    }
    let mut count = 0;
    while count < wanted.len() && wanted[count].take(false)?.is_some() {
        count += 1;
    }
    let has_all = count == wanted.len()
        && (catalog_version() == version || statement.locks().in_order == *wanted);
    let to_give_back = if has_all { &locks.needed_later } else { &wanted[..count] };
    to_give_back.iter().for_each(|lock| lock.give_back());
    Ok(has_all)
}

#[cold]
fn take_in_tries(statement: Statement) -> Fallible<()> {
    let earlier = earlier_locks::tables().find(LockedTable::can_block_queries);
    let mut waiter = Waiter {
        tries: Tries::new(table_locks::timeouts()),
        earlier_lock: earlier.map(|table| Obstacle::EarlierLock(table.name)),
        ..Waiter::default()
    };
    let mut has_told = false;
    let _clear = ClearOnDrop;
    while let Some(checkpoints) = table_locks::Checkpoints::every(LOOK_EVERY) {
        let mut left = None;
        if subtransaction::attempt(|| waiter.try_once(statement, &mut left))? {
            break;
        }
        drop(checkpoints);
        check_for_interrupts()?;
        // If it left no queue, the catalogs have changed, and it starts again at once.
        let Some((lock, decision)) = left else { continue };
        if !std::mem::replace(&mut has_told, true) {
            waiter.tell(&decision)?;
        }
        peek(|it| it.show_stepped_aside(decision.limit(), &waiter.wait));
        if let Decision::AvoidDeadlock(_) = decision {
            waiter.take_first.retain(|&it| it != lock);
            waiter.take_first.insert(0, lock);
            waiter.tries.end_waiting(clock::now());
        } else {
            let until = waiter.tries.stepped_aside(lock.holders(), clock::now());
            stay_aside(until, &waiter.wait.blockers)?;
            waiter.tries.try_again(&lock.holders(), clock::now());
        }
    }
    Ok(())
}

/// Returns early if one of `blockers` comes to wait for us, so that Postgres can find the deadlock.
fn stay_aside(until: Nanos, blockers: &[Session]) -> Fallible<()> {
    let is_deadlocked = || {
        let waits = lock_waits::all();
        blockers.iter().any(|it| {
            process::waits_for_a_lock(it.process)
                && waits.blockers_of(it.process).contains(&process::me())
        })
    };
    while clock::now() < until && !is_deadlocked() {
        obey::held_back(|| sleep::whatever_the_client_does(until.min(clock::now() + LOOK_EVERY)))?;
    }
    Ok(())
}

/// Runs at each checkpoint. An error is the only way out of a lock's queue.
pub fn look_at_queues() -> Fallible<()> {
    let mut waiting = WAITING.borrow_mut();
    let Some(waiter) = waiting.as_mut().filter(|_| process::waits_for_a_lock(process::me())) else {
        return Ok(());
    };
    let modes_taken = |table| TableLock::modes_on(table, &waiter.taken);
    waiter.observe(lock_waits::all().position_of(process::me(), modes_taken));
    match waiter.tries.look(&waiter.sight, clock::now()) {
        Step::Stay => {}
        Step::TimeOut => table_locks::time_out(),
        Step::CheckForDeadlock => table_locks::check_for_deadlock(),
        Step::Tell(decision) => waiter.tell(&decision)?,
        Step::Leave(decision) => {
            waiter.leaves_for = Some(decision);
            return Err(table_locks::leave_queue());
        }
    }
    Ok(())
}

impl Waiter {
    /// Returns whether it has all the locks. `left` is set if it left a lock's queue.
    fn try_once(
        &mut self,
        statement: Statement,
        left: &mut Option<(TableLock, Decision)>,
    ) -> Fallible<bool> {
        let (mut version, mut locks, mut count) = (catalog_version(), self.foresee(statement), 0);
        self.taken.clear();
        while let Some(&lock) = locks.in_order.get(count) {
            let at_once = lock.take(false)?;
            if at_once.is_none()
                && let Some(decision) = self.wait_for(lock)?
            {
                *left = Some((lock, decision));
                return Ok(false);
            }
            self.taken.extend((at_once != Some(Taken::Again)).then_some(lock));
            count += 1;
            // A table may have been renamed, dropped or given away before we had its lock.
            if (at_once.is_none() || count == locks.in_order.len())
                && std::mem::replace(&mut version, catalog_version()) != version
            {
                let now_wanted = self.foresee(statement);
                if !now_wanted.in_order.starts_with(&locks.in_order[..count]) {
                    return Ok(false);
                }
                locks = now_wanted;
            }
        }
        locks.needed_later.iter().for_each(|lock| lock.give_back());
        Ok(true)
    }

    /// After a deadlock, the other order is the one in which the application takes the locks.
    fn foresee(&self, statement: Statement) -> Locks {
        let mut locks = statement.locks();
        let rank = |lock: &TableLock| self.take_first.iter().position(|it| it == lock);
        locks.in_order.sort_by_key(|lock| rank(lock).unwrap_or(usize::MAX));
        locks
    }

    /// Waits in the lock's queue until it has the lock, or has decided to leave.
    fn wait_for(&mut self, lock: TableLock) -> Fallible<Option<Decision>> {
        self.wait = LockWait { wanted: lock.describe(), ..LockWait::default() };
        self.tries.begin_waiting(lock.table.to_u32(), clock::now());
        self.observe(Position::default());
        WAITING.replace(Some(std::mem::take(self)));
        // This wait may close a cycle, and the other side's check for deadlocks may be due soon.
        table_locks::request_checkpoint();
        let outcome = lock.take(true);
        *self = WAITING.take().unwrap_or_default();
        let Err(error) = outcome else {
            self.tries.end_waiting(clock::now());
            return Ok(None);
        };
        let decision = self.leaves_for.take().or_else(|| {
            // Postgres found a deadlock that had formed since the last look.
            let may_be_avoidable = table_locks::is_deadlock(&error) && !self.taken.is_empty();
            self.sight.avoid_deadlock().filter(|_| may_be_avoidable)
        });
        if decision.is_none() {
            return Err(error);
        }
        error.discard();
        // The error cut short the serving of interrupts.
        checkpoint::request();
        Ok(decision)
    }

    /// Updates `sight` and `wait`, and what other processes see.
    fn observe(&mut self, position: Position) {
        let Position { blockers, mut held_up, behind_earlier_locks, deadlock } = position;
        let obstacle = match deadlock {
            Some(Deadlock::Unavoidable) => Some(Obstacle::Deadlock),
            _ if held_up.iter().any(table_locks::runs_concurrently) => Some(Obstacle::Concurrently),
            _ => self.earlier_lock.clone(),
        };
        if self.earlier_lock.is_some() {
            held_up.extend(behind_earlier_locks);
        }
        self.sight = Sight {
            limits: peek(|it| it.blocking_limits().collect()).unwrap_or_default(),
            at_stake: peek(|it| it.limits_that_protect(&held_up)).unwrap_or_default(),
            obstacle,
            deadlock,
            is_behind_autovacuum: blockers.iter().any(table_locks::is_cancellable_autovacuum),
        };
        self.wait.held_up = held_up.first().map_or(0, |it| it.session.pid);
        peek(|it| it.expect_to_step_aside(self.tries.will_step_aside(&self.sight)));
        if !blockers.is_empty() {
            self.wait.blockers = blockers;
            peek(|it| it.update_blocked_by(&self.wait));
        }
    }

    fn tell(&self, decision: &Decision) -> Fallible<()> {
        obey::event(|it| it.tell_of_stepping_aside(decision, &self.wait))
    }
}
