//! Keeps the last slots from whoever holds over half of them.

use super::{ConnectionsGuard, Login};
use crate::base::text::Text;
use crate::base::time::{MICROSECOND, MILLISECOND, Nanos, SECOND, UnixMicros};
use crate::decisions::harm::{Culprit, Harm};
use crate::decisions::{Decision, Verb};
use crate::policy::GuardName;
use crate::policy::config::Mode;
use bytemuck::Zeroable;
use serde_json::json;

/// A refusal is delayed by once to twice this time.
const REFUSAL_DELAY: Nanos = 500 * MILLISECOND;
/// Refusals that are further apart belong to different episodes.
const EPISODE_GAP: UnixMicros = 10 * SECOND / MICROSECOND;
const HINT: &str = "Look for a connection leak, or make the pool smaller.";

pub(super) struct Leak {
    is_by_user: bool,
    held: u32,
    slots: u32,
    kept: u32,
}

#[derive(Zeroable)]
pub(super) struct RefusalRun {
    since: UnixMicros,
    last: UnixMicros,
    refusals: u64,
}

/// The leak that `login` would add to, if only the kept slots are left. The count is by user and
/// application name. With `may_count_by_user`, it is by user when no one name holds over half.
pub(super) fn find(
    login: &Login,
    others: &[&Login],
    slots: u32,
    may_count_by_user: bool,
) -> Option<Leak> {
    let kept = (slots / 20).clamp(1, 5);
    if others.len() as u32 + kept < slots {
        return None;
    }
    let mut by_name = ahash::HashMap::<u64, u32>::default();
    for other in others.iter().filter(|it| it.user == login.user && it.is_guarded) {
        *by_name.entry(other.workload).or_default() += 1;
    }
    let is_by_user = may_count_by_user && by_name.values().all(|held| held * 2 <= slots);
    let held = if is_by_user { by_name.values().sum() } else { *by_name.get(&login.workload)? };
    (held * 2 > slots).then_some(Leak { is_by_user, held, slots, kept })
}

impl Leak {
    fn in_words(&self) -> String {
        let Self { held, slots, kept, .. } = self;
        let who = if self.is_by_user { "user holds" } else { "user and application name hold" };
        format!(
            "This {who} {held} of the {slots} unreserved connection slots. The last {kept} are kept for others."
        )
    }

    pub fn decision(&self, mode: Mode) -> Decision {
        Decision::by_guard(GuardName::Connections, mode, Verb::RefuseConnection)
            .measured(self.held.into(), (self.slots / 2).into())
            .explained(self.in_words(), HINT)
    }

    pub fn harm(&self, login: &Login, mode: Mode, run: &mut RefusalRun, at: UnixMicros) -> Harm {
        if run.refusals == 0 || at - run.last > EPISODE_GAP {
            (run.since, run.refusals) = (at, 0);
        }
        (run.last, run.refusals) = (at, run.refusals + 1);
        let user = login.username.as_str();
        let (name, rule) = match (self.is_by_user, login.application_name.as_str()) {
            (true, _) => ("", json!({"username": user})),
            (false, name) => (name, json!({"username": user, "application_name": name})),
        };
        let did = if mode == Mode::Enforce { "Refused" } else { "Would have refused" };
        Harm {
            guard: GuardName::Connections,
            key: login.user.into(),
            summary: Text::new(&self.in_words()),
            action: Text::new(&format!("{did} {} of its logins.", run.refusals)),
            advice: Text::new(HINT),
            culprit: Culprit {
                rule: Text::new(&rule.to_string()),
                username: Text::new(user),
                application_name: Text::new(name),
                ..Culprit::zeroed()
            },
            since: run.since,
            at,
        }
    }
}

impl ConnectionsGuard {
    /// How long a refused client must wait for its error, if its user holds over half of `slots`.
    ///
    /// A login has a slot while it authenticates, so clients that retry at once would fill the kept
    /// slots. A delayed refusal has no slot, but it has a process, and the postmaster allows only about
    /// twice as many processes as slots. So at most `slots / 2` refusals are delayed at a time.
    pub fn delay_refusal(&self, user: u32, slots: u32, now: Nanos) -> Option<Nanos> {
        let half = slots as usize / 2;
        let is_held = |it: &&Login| it.is_open && it.is_guarded && it.user == user;
        if self.logins.with_rows(|_, table| table.iter().filter(is_held).count()) <= half {
            return None;
        }
        // Clients that were refused together must not come back together.
        let delay = REFUSAL_DELAY + fastrand::Rng::with_seed(now as u64).i64(0..REFUSAL_DELAY);
        self.delays.with_rows(|_, ends| {
            *ends.iter_mut().take(half).find(|end| **end <= now)? = now + delay;
            Some(delay)
        })
    }
}
