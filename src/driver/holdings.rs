//! Keeps this process's account of its memory and temporary files, which outlasts a statement.

use super::state;
use crate::pg::system::System;
use crate::pg::{Local, memory, process};
use crate::policy;
use crate::shmem::{self, Segment};
use std::cell::RefCell;
use traffic_control_core::holdings::look::Look;
use traffic_control_core::holdings::own::{Age, Answer, Own};
use traffic_control_core::holdings::process_memory::ProcessMemory;
use traffic_control_core::policy::Policy;
use traffic_control_core::shared::ProcessId;
use traffic_control_core::time::Nanos;

static OWN: Local<RefCell<Option<Own>>> = Local(RefCell::new(None));

fn with<R>(event: impl FnOnce(&mut Own) -> R) -> R {
    event(OWN.borrow_mut().get_or_insert_with(|| Own::new(process::me(), ProcessMemory::default())))
}

/// So that what logins and short statements leave in the caches is not put down to the next long one.
pub fn measure_if_heap_changed() {
    if memory::heap_has_changed() {
        with(|own| own.measure_between_statements(&System));
    }
}

pub fn measure(segment: &Segment, policy: &Policy, age: Age) -> Answer {
    with(|own| {
        let answer = own.answer(&Look { shared: &segment.shared, policy, system: &System }, age);
        if own.needs_release() {
            memory::after_message(release);
        }
        answer
    })
}

pub fn measure_for(segment: &'static Segment, leader: ProcessId, cpu: Nanos) -> bool {
    let look = Look { shared: &segment.shared, policy: &policy::current(segment), system: &System };
    with(|own| own.answer_as_worker(&look, leader, cpu)).is_some()
}

fn release() -> bool {
    state::contained(|| {
        shmem::segment()
            .is_some_and(|it| with(|own| own.release(&it.my_process().holding, &System)))
    })
}
