//! The `connections` guard: keeps the last slots from whoever holds over half of them.

use super::Login;
use crate::base::time::{MILLISECOND, Nanos};
use crate::guards::{Action, Deed};
use crate::policy::GuardName;
use crate::policy::config::Mode;

/// A refusal is delayed by once to twice this time.
const REFUSAL_DELAY: Nanos = 500 * MILLISECOND;

/// The action against `login`, if it must not have one of `slots`. The count is by user and
/// application name. With `may_count_by_user`, it is by user when no one name holds over half.
pub(super) fn check(
    login: &Login,
    table: &[Login],
    slots: u32,
    mode: Mode,
    may_count_by_user: bool,
) -> Option<Action> {
    let open = || table.iter().filter(|it| it.is_open());
    let kept = (slots / 20).clamp(1, 5);
    if open().count() as u32 + kept < slots {
        return None;
    }
    let mut by_name = ahash::HashMap::<u64, u32>::default();
    for other in open().filter(|it| it.user == login.user && it.is_guarded) {
        *by_name.entry(other.workload).or_default() += 1;
    }
    let is_over_half = |held: u32| held * 2 > slots;
    let (who, held) = match may_count_by_user && !by_name.values().copied().any(is_over_half) {
        true => ("This user holds", by_name.values().sum()),
        false => ("This user and application name hold", *by_name.get(&login.workload)?),
    };
    is_over_half(held).then(|| Action {
        guard: GuardName::Connections,
        mode,
        deed: Deed::Refuse,
        value: held.into(),
        threshold: (slots / 2).into(),
        detail: format!(
            "{who} {held} of the {slots} unreserved connection slots. The last {kept} are kept for others."
        ),
        hint: "Look for a connection leak, or make the pool smaller.".to_owned(),
    })
}

/// How long a refused client of `user` must wait for its error, if the user holds over half of `slots`.
///
/// A login has a slot while it authenticates, so clients that retry at once would fill the kept
/// slots. A delayed refusal has no slot, but it has a process, and the postmaster allows only about
/// twice as many processes as slots. So at most `slots / 2` refusals are delayed at a time.
pub fn delay_refusal(table: &mut [Login], user: u32, slots: u32, now: Nanos) -> Option<Nanos> {
    let held = table.iter().filter(|it| it.is_open() && it.is_guarded && it.user == user).count();
    let half = slots as usize / 2;
    if held <= half {
        return None;
    }
    let free = table.iter_mut().take(half).find(|it| it.refusal_delayed_until <= now)?;
    // Clients that were refused together must not come back together.
    let delay = REFUSAL_DELAY + fastrand::Rng::with_seed(now as u64).i64(0..REFUSAL_DELAY);
    free.refusal_delayed_until = now + delay;
    Some(delay)
}
