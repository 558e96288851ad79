//! History: the worker that records it, and what other processes share with that worker.

mod blockers;
mod disks;
mod names;
mod recording;
mod sessions;
mod sql;
mod status;
mod wraparound;

use crate::pg::report::{Fallible, boundary};
use crate::pg::{Local, clock, global, guc, worker};
use crate::policy::history_store as store;
use crate::settings;
use crate::shmem::{self, Allocator, Segment};
use pgrx::pg_sys;
use recording::Recording;
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};
use traffic_control_core::base::time::Nanos;
use traffic_control_core::history::{HistoryBoard, start};

/// Inherited from the postmaster, like the segment.
static BOARD: Local<Cell<Option<&'static HistoryBoard>>> = Local(Cell::new(None));

fn board() -> &'static HistoryBoard {
    BOARD.get().expect("it is made with the segment")
}

/// With fewer, the recorder would take the slot of a worker that a policy depends on.
fn has_enough_worker_slots() -> bool {
    global!(max_worker_processes) >= 4
}

pub fn install() {
    if !global!(IsBinaryUpgrade) && has_enough_worker_slots() {
        worker::describe("traffic_control recorder", "traffic_control_recorder")
            .set_restart_time(Some(Duration::from_secs(1)))
            .load();
    }
}

/// For the postmaster, whenever it lays out shared memory.
pub fn allocate(memory: &mut Allocator) {
    let board = HistoryBoard::new(memory);
    if memory.is_real() {
        BOARD.set(Some(Box::leak(Box::new(board))));
        before_recovery();
    }
}

/// Runs at the start, and again after a crash.
fn before_recovery() {
    static HAS_RUN: Local<Cell<bool>> = Local(Cell::new(false));
    let (data, store) = (guc::data_path(b""), store());
    if start::is_copied(&data, &store) {
        store.clear();
    }
    let is_restart = HAS_RUN.replace(true);
    if start::has_crashed(&data) {
        let last_sign = start::last_sign_of_life(&data, &store).filter(|_| !is_restart);
        let date = last_sign.and_then(|it| it.duration_since(UNIX_EPOCH).ok());
        let date = date.map_or(i64::MAX, |it| it.as_micros() as i64).min(clock::date());
        board().crashed_at.store(date, Relaxed);
    }
}

#[unsafe(no_mangle)]
extern "C-unwind" fn traffic_control_recorder(_: pg_sys::Datum) {
    worker::begin_without_database();
    boundary(|| shmem::segment().map_or(Ok(()), record_until_told_to_stop));
    // SAFETY: nothing is left to drop.
    unsafe { worker::exit_and_restart() }
}

fn record_until_told_to_stop(segment: &'static Segment) -> Fallible<()> {
    let is_on = || settings::history_size() > 0 && !worker::is_told_to_stop();
    while !worker::is_told_to_stop() {
        if is_on() {
            let mut recording = Recording::begin(segment);
            while is_on() {
                let next = recording.sample();
                while is_on() && clock::now() < next {
                    worker::rest_until(next)?;
                }
            }
            recording.end();
        } else {
            store().clear();
            board().crashed_at.store(0, Relaxed);
            board().show(&[]);
            worker::rest_until(Nanos::MAX)?;
        }
    }
    Ok(())
}
