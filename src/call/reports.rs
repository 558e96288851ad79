//! Brings what running statements show of themselves up to date, for the views.

use crate::pg::report::Fallible;
use crate::pg::{checkpoint, clock, sleep};
use crate::shmem::Segment;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::time::MILLISECOND;

/// With no rule and no guard, a statement has no checkpoints until somebody wants to see it. This asks
/// the others that have had none to report their use, which they then keep doing.
pub fn ask_for_reports(segment: &Segment) -> Fallible<()> {
    const TRIES: usize = 20;
    let all = (0..).zip(segment.shared.processes);
    let mut silent: Vec<_> = all.map(|(id, it)| (id, it, it.since.load(Relaxed))).collect();
    for _ in 0..TRIES {
        silent.retain(|&(_, it, since)| {
            since != 0 && it.since.load(Relaxed) == since && it.open_activity().is_none()
        });
        if silent.is_empty() {
            break;
        }
        silent.iter().for_each(|&(id, ..)| checkpoint::prod(id));
        sleep::until(clock::now() + MILLISECOND)?;
    }
    Ok(())
}
