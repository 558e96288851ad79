//! The harm that guards see at present, whether or not they act. The recorder makes incidents of it.

use crate::base::hash::stable_hash;
use crate::base::slots::FixedSlots;
use crate::base::text::{Query, Text};
use crate::base::time::UnixMicros;
use crate::policy::GuardName;
use bytemuck::Zeroable;

const EPISODES: usize = 64;
pub const SENTENCES_BYTES: usize = 1024;

/// Who or what causes a harm. A text is empty, and the pid zero, where that does not apply.
#[derive(Clone, Copy, Zeroable)]
pub struct Culprit {
    /// Conditions that match it, as JSON that `throttle()` takes.
    pub rule: Text<512>,
    pub query: Query,
    pub pid: i32,
    pub username: Text<128>,
    pub application_name: Text<128>,
}

/// A guard reports its harm about once a second for as long as that lasts, in `warn` mode too. The texts
/// are plain sentences with the numbers in them, about the whole episode so far, and hold no literal.
#[derive(Clone, Copy, Zeroable)]
pub struct Harm {
    pub guard: GuardName,
    /// Tells apart the episodes that one guard sees at one time.
    pub key: u64,
    pub summary: Text<SENTENCES_BYTES>,
    /// What the guard has done, or would have.
    pub action: Text<SENTENCES_BYTES>,
    pub advice: Text<SENTENCES_BYTES>,
    pub culprit: Culprit,
    /// When the harm began, which may be before the guard was sure of it.
    pub since: UnixMicros,
    /// When it was last seen.
    pub at: UnixMicros,
}

/// The latest report of each episode. In a full table, the oldest report makes room.
#[derive(Zeroable)]
pub struct HarmTable {
    slots: FixedSlots<EPISODES>,
    latest: [Harm; EPISODES],
}

impl HarmTable {
    pub fn report(&mut self, harm: &Harm) {
        let identity = stable_hash(&(harm.guard, harm.key)).max(1);
        if let Some((slot, _)) =
            self.slots.find_or_insert(identity, |it| Some(self.latest[it].at as f64))
        {
            self.latest[slot] = *harm;
        }
    }

    /// The episodes that have been reported after this date.
    pub fn seen_after(&self, date: UnixMicros) -> Vec<Harm> {
        self.latest.iter().filter(|it| it.at > date).copied().collect()
    }
}
