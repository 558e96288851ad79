//! Takes a statement's table locks before it runs, so that it can give them back while it waits.
//!
//! The statement has done nothing by then, so nothing is repeated. Postgres then runs it as usual,
//! and finds that it already has the locks.

use super::foresee::{DdlStatement, Locks};
use super::table_locks::{self, TableLock, Taken, catalog_version};
use super::{earlier_locks, with_client};
use crate::pg::lock_waits::{self, STEP_ASIDE};
use crate::pg::report::{Fallible, check_for_interrupts};
use crate::pg::{Local, checkpoint, clock, process, sleep, subtransaction};
use crate::shmem;
use std::cell::RefCell;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::time::Nanos;
use traffic_control_core::guards::Stage;
use traffic_control_core::guards::locks::step_aside::{LOOK_EVERY, Sight, Tries, WaitStep};
use traffic_control_core::guards::locks::{
    DdlChoice, LockWait, LockedTable, Obstacle, Transaction,
};
use traffic_control_core::measure::lock_waits::{
    Deadlock, LockSession, QueuePosition, StepAsideState,
};

/// Set only while the statement is in a lock's queue, for the checkpoints that come there.
static WAITING: Local<RefCell<Option<WaitingDdl>>> = Local(RefCell::new(None));

#[derive(Default)]
struct WaitingDdl {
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
    leaves_for: Option<DdlChoice>,
}

/// Clears what others see of the stepping aside, however the statement ends.
struct ClearOnDrop(&'static Transaction);

impl Drop for ClearOnDrop {
    fn drop(&mut self) {
        self.0.expect_to_step_aside(false);
        STEP_ASIDE.set(StepAsideState::Unforeseen);
    }
}

pub fn take_locks(statement: DdlStatement) -> Fallible<()> {
    let shown = with_client(|guards, client| {
        let has_limit = client.stage == Stage::Running && !guards.locks.limits(client).is_empty();
        has_limit.then(|| guards.locks.transaction(client.process))
    })?;
    match shown.flatten() {
        Some(shown) if statement.locks_first() && !take_at_once(statement)? => {
            take_in_tries(statement, shown)
        }
        _ => Ok(()),
    }
}

/// Takes all the locks or none, without waiting and without a subtransaction.
fn take_at_once(statement: DdlStatement) -> Fallible<bool> {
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
fn take_in_tries(statement: DdlStatement, shown: &'static Transaction) -> Fallible<()> {
    let earlier = earlier_locks::tables().find(LockedTable::can_block_queries);
    let mut waiter = WaitingDdl {
        tries: Tries::new(table_locks::timeouts()),
        earlier_lock: earlier.map(|table| Obstacle::EarlierLock(table.name)),
        ..WaitingDdl::default()
    };
    let mut has_told = false;
    let _clear = ClearOnDrop(shown);
    while let Some(checkpoints) = table_locks::Checkpoints::every(LOOK_EVERY) {
        let mut left = None;
        if subtransaction::attempt(|| waiter.try_once(statement, &mut left))? {
            break;
        }
        drop(checkpoints);
        check_for_interrupts()?;
        // If it left no queue, the catalogs have changed, and it starts again at once.
        let Some((lock, choice)) = left else { continue };
        if !std::mem::replace(&mut has_told, true) {
            waiter.tell(&choice)?;
        }
        shown.aside.begin(choice.limit().bucket.is_some());
        if let DdlChoice::AvoidDeadlock(_) = choice {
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
fn stay_aside(until: Nanos, blockers: &[LockSession]) -> Fallible<()> {
    let is_deadlocked = || {
        let waits = lock_waits::all();
        blockers.iter().any(|it| {
            process::waits_for_a_lock(it.process)
                && waits.blockers_of(it.process).contains(&process::me())
        })
    };
    // Meanwhile, `active_backends` does not count this backend.
    let mark = |is| shmem::segment().map(|it| it.my_process().is_waiting.store(is, Relaxed));
    let mut slept = Ok(());
    mark(true);
    while slept.is_ok() && clock::now() < until && !is_deadlocked() {
        slept = sleep::whatever_the_client_does(until.min(clock::now() + LOOK_EVERY));
    }
    mark(false);
    slept
}

/// Runs at each checkpoint. An error is the only way out of a lock's queue.
pub fn look_at_queues() -> Fallible<()> {
    let mut waiting = WAITING.borrow_mut();
    let Some(waiter) = waiting.as_mut().filter(|_| process::waits_for_a_lock(process::me())) else {
        return Ok(());
    };
    let modes_taken = |table| TableLock::modes_on(table, &waiter.taken);
    waiter.observe(lock_waits::all().position_of(process::me(), modes_taken))?;
    match waiter.tries.look(&waiter.sight, clock::now()) {
        WaitStep::Stay => {}
        WaitStep::TimeOut => table_locks::time_out(),
        WaitStep::CheckForDeadlock => table_locks::check_for_deadlock(),
        WaitStep::Tell(choice) => waiter.tell(&choice)?,
        WaitStep::Leave(choice) => {
            waiter.leaves_for = Some(choice);
            return Err(table_locks::leave_queue());
        }
    }
    Ok(())
}

impl WaitingDdl {
    /// Returns whether it has all the locks. `left` is set if it left a lock's queue.
    fn try_once(
        &mut self,
        statement: DdlStatement,
        left: &mut Option<(TableLock, DdlChoice)>,
    ) -> Fallible<bool> {
        let (mut version, mut locks, mut count) = (catalog_version(), self.foresee(statement), 0);
        self.taken.clear();
        while let Some(&lock) = locks.in_order.get(count) {
            let at_once = lock.take(false)?;
            if at_once.is_none()
                && let Some(choice) = self.wait_for(lock)?
            {
                *left = Some((lock, choice));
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
    fn foresee(&self, statement: DdlStatement) -> Locks {
        let mut locks = statement.locks();
        let rank = |lock: &TableLock| self.take_first.iter().position(|it| it == lock);
        locks.in_order.sort_by_key(|lock| rank(lock).unwrap_or(usize::MAX));
        locks
    }

    /// Waits in the lock's queue until it has the lock, or has decided to leave.
    fn wait_for(&mut self, lock: TableLock) -> Fallible<Option<DdlChoice>> {
        self.wait = LockWait { wanted: lock.describe(), ..LockWait::default() };
        self.tries.begin_waiting(lock.table.to_u32(), clock::now());
        self.observe(QueuePosition::default())?;
        WAITING.replace(Some(std::mem::take(self)));
        // This wait may close a cycle, and the other side's check for deadlocks may be due soon.
        table_locks::request_checkpoint();
        let outcome = lock.take(true);
        *self = WAITING.take().unwrap_or_default();
        let Err(error) = outcome else {
            self.tries.end_waiting(clock::now());
            return Ok(None);
        };
        let choice = self.leaves_for.take().or_else(|| {
            // Postgres found a deadlock that had formed since the last look.
            let may_be_avoidable = table_locks::is_deadlock(&error) && !self.taken.is_empty();
            self.sight.avoid_deadlock().filter(|_| may_be_avoidable)
        });
        if choice.is_none() {
            return Err(error);
        }
        error.discard();
        // The error cut short the serving of interrupts.
        checkpoint::request();
        Ok(choice)
    }

    /// Updates `sight` and `wait`, and what other processes see.
    fn observe(&mut self, position: QueuePosition) -> Fallible<()> {
        let QueuePosition { blockers, mut held_up, behind_earlier_locks, deadlock } = position;
        let obstacle = match deadlock {
            Some(Deadlock::Unavoidable) => Some(Obstacle::Deadlock),
            _ if held_up.iter().any(table_locks::runs_concurrently) => Some(Obstacle::Concurrently),
            _ => self.earlier_lock.clone(),
        };
        if self.earlier_lock.is_some() {
            held_up.extend(behind_earlier_locks);
        }
        self.wait.held_up = held_up.first().map_or(0, |it| it.session.pid);
        let is_behind_autovacuum = blockers.iter().any(table_locks::is_cancellable_autovacuum);
        let is_urged = STEP_ASIDE.get() == StepAsideState::Urged;
        with_client(|guards, client| {
            let (guard, limits) = (&guards.locks, guards.locks.limits(client));
            let mut at_stake = limits.clone();
            at_stake.retain(|limit| held_up.iter().any(|it| guard.protects(limit, it)));
            self.sight =
                Sight { limits, at_stake, obstacle, deadlock, is_behind_autovacuum, is_urged };
            let (shown, will) =
                (guard.transaction(client.process), self.tries.will_step_aside(&self.sight));
            shown.expect_to_step_aside(will);
            STEP_ASIDE.set(if will { StepAsideState::Willing } else { StepAsideState::Stays });
            if !blockers.is_empty() {
                shown.aside.set_blockers(blockers.iter().map(|it| it.pid));
                self.wait.blockers = blockers;
            }
        })
        .map(drop)
    }

    fn tell(&self, choice: &DdlChoice) -> Fallible<()> {
        with_client(|guards, client| guards.locks.announce(client, choice, &self.wait)).map(drop)
    }
}
