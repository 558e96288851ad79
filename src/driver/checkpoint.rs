//! Gives checkpoints to a backend's statement or to a parallel worker, and sleeps through their pauses.

use super::backend::PgBackend;
use super::source::SourceText;
use super::{obey, session, state};
use crate::guards::{self, Guards};
use crate::pg::prod::{self, Target};
use crate::pg::report::{Fallible, Thrown};
use crate::pg::{Local, checkpoint, clock, global, message, process};
use crate::{policy, settings, shmem};
use pgrx::pg_sys::Datum;
use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::time::{MICROSECOND, Nanos};
use traffic_control_core::statement::{Fault, Next, ParallelWorker};

const BETWEEN_FORCED_CHECKPOINTS: Nanos = 100 * MICROSECOND;

static WORKER: Local<RefCell<Option<ParallelWorker<PgBackend, Guards>>>> =
    Local(RefCell::new(None));

pub fn install() {
    checkpoint::install(on_checkpoint);
    prod::DESCRIBE.set(|other| describe(other).unwrap_or_default());
}

fn describe(other: ProcessId) -> Option<Target> {
    let segment = shmem::segment()?;
    let other = segment.shared.processes.get(other as usize)?;
    let is_up_to_date = other.open_activity().is_some()
        && other.policy_version.load(Relaxed) == policy::version(segment);
    Some(Target {
        is_out_of_date: other.since.load(Relaxed) != 0 && !is_up_to_date,
        declines_prods: other.quiet.declines_prods(),
    })
}

fn on_checkpoint() {
    if global!(proc_exit_inprogress) {
        return;
    }
    state::contained(|| answer_if_asked().map_err(Thrown::discard).ok());
    let is_open = state::peek(|it| it.phase().has_checkpoints());
    if is_open.unwrap_or_else(|| WORKER.borrow().is_some()) {
        govern();
    }
    // SAFETY: Postgres raises errors from here too, and this frame owns nothing.
    unsafe { state::shielded(guards::after_checkpoint) };
}

fn govern() {
    let may_pause = !checkpoint::is_a_bad_moment();
    let ask = || {
        state::contained(|| {
            state::with(|it| it.checkpoint(may_pause))
                .or_else(|| Some(WORKER.borrow_mut().as_mut()?.checkpoint(may_pause)))
        })
        .or_else(|| {
            // After a fault, a worker too goes on ungoverned.
            end_worker();
            None
        })
    };
    let mut has_slept = false;
    loop {
        match ask() {
            None | Some(Next::Run) => break,
            // An error is never told from here, so nothing is thrown.
            Some(Next::Tell(notice)) => {
                state::contained(|| obey::tell(*notice).map_err(Thrown::discard).ok());
            }
            Some(Next::Sleep { until }) => {
                has_slept = true;
                if !checkpoint::sleep(until) {
                    break;
                }
            }
        }
    }
    if has_slept {
        // The loop that was interrupted may have been woken meanwhile.
        process::wake(process::me());
    }
    force_another();
}

/// Answers the watch's question, which may close the connection or have its statement cancelled.
fn answer_if_asked() -> Fallible<()> {
    if !shmem::segment()
        .is_some_and(|it| state::peek(|_| ()).is_some() && it.my_process().take_question())
    {
        return Ok(());
    }
    if super::running_portal().is_none() {
        session::refresh_without_catalogs();
    }
    let (text, idle_for) = (SourceText::of_message(), message::idle_in_transaction());
    state::with(|it| it.answer(text, idle_for)).into_iter().flatten().try_for_each(obey::tell)
}

#[inline]
pub fn force_another() {
    if settings::is_injected(Fault::Pauses) {
        std::hint::cold_path();
        checkpoint::request_at(clock::now() + BETWEEN_FORCED_CHECKPOINTS);
    }
}

/// A parallel worker commits a transaction of its own before it does any work.
#[inline]
pub fn start_if_worker() {
    if global!(ParallelWorkerNumber) >= 0 {
        state::contained(start_worker);
    }
}

#[cold]
fn start_worker() {
    static HAS_STARTED: Local<Cell<bool>> = Local(Cell::new(false));
    extern "C-unwind" fn exit(_: i32, _: Datum) {
        end_worker();
    }
    if let Some((segment, leader)) = shmem::segment().zip(process::leader())
        && let Some(guards) = guards::fresh()
        && !HAS_STARTED.replace(true)
    {
        let backend = PgBackend::new(segment, state::cursor_closed);
        WORKER.replace(Some(ParallelWorker::new(
            backend,
            guards,
            &segment.shared,
            process::me(),
            leader,
        )));
        process::on_exit(exit);
    }
}

pub fn end_worker() {
    state::contained(|| WORKER.take().map(ParallelWorker::finish));
}
