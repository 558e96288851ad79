//! With no rule and no guard, a statement tells `usage` of its CPU only when it ends. History counts
//! that CPU while it is used, and takes it off again when `usage` has it.

use super::name::RowName;
use super::session::SampledSession;
use crate::base::time::Nanos;
use ahash::HashMap;
use std::rc::Rc;

/// What `usage` has not brought within this many samples of a statement's end is not coming.
const PATIENCE: u8 = 3;

#[derive(Default)]
pub(super) struct EarlyCpu {
    /// By pid: a running statement's names, and the CPU that they have been given.
    running: HashMap<i32, (Rc<[RowName]>, Nanos)>,
    /// By name: the CPU of statements that have ended, and the samples for which it is still expected.
    expected: HashMap<u64, (Nanos, u8)>,
}

impl EarlyCpu {
    /// Calls `count` with the CPU that each name's statements have used since the last sample.
    pub fn follow(&mut self, sessions: &[SampledSession], mut count: impl FnMut(&RowName, Nanos)) {
        self.expected
            .retain(|_, (_, samples)| samples.checked_sub(1).map(|it| *samples = it).is_some());
        let mut earlier = std::mem::take(&mut self.running);
        let mut ended = Vec::new();
        for SampledSession { pid, names, unreported_cpu, .. } in sessions {
            let Some(used) = unreported_cpu.filter(|&it| it > 0) else { continue };
            let mut last = earlier.remove(pid);
            ended.extend(last.take_if(|it| !Rc::ptr_eq(&it.0, names)));
            if let more @ 1.. = used - last.map_or(0, |it| it.1) {
                names.iter().for_each(|name| count(name, more));
            }
            self.running.insert(*pid, (Rc::clone(names), used));
        }
        for (names, counted) in ended.into_iter().chain(earlier.into_values()) {
            for name in names.iter() {
                let expected = self.expected.entry(name.hash).or_default();
                *expected = (expected.0 + counted, PATIENCE);
            }
        }
    }

    /// The part of this CPU from `usage` that has not been counted yet.
    pub fn uncounted(&mut self, name: &RowName, cpu: Nanos) -> Nanos {
        let Some((expected, _)) = self.expected.get_mut(&name.hash) else { return cpu };
        let counted = cpu.min(*expected);
        *expected -= counted;
        cpu - counted
    }
}
