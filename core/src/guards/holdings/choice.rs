//! Which statement to stop, of those that share a limit.

use super::Room;
use crate::base::size::{Bytes, MEGABYTE};
use crate::base::time::{Nanos, SECOND};
use crate::policy::config::Mode;

/// How long others wait for a stopped statement. It may be stuck on its client.
pub const PATIENCE: Nanos = SECOND;
/// A smaller statement is not to blame for a full machine or disk, unless there are many like it.
pub const MATERIAL: Bytes = 16 * MEGABYTE;

/// A statement, or what a connection keeps between statements.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Contender {
    pub size: Bytes,
    pub stopped_at: Option<Nanos>,
    pub is_warned: bool,
    pub cannot_be_stopped: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bound {
    /// On what the contenders have together.
    Total(Bytes),
    /// On what is left, which others than the contenders use too.
    Room(Room),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Choice {
    /// There is enough, or nobody is to blame.
    Nobody,
    /// A stopped statement is about to free enough. Statements that grow pause until then.
    Await,
    /// The contender at this position; in `warn` mode it is only warned.
    Stop(usize),
}

impl Bound {
    /// Negative if it is exceeded.
    pub fn spare(self, contenders: &[Contender]) -> Bytes {
        match self {
            Self::Total(limit) => limit - total(contenders.iter()),
            Self::Room(room) => room.spare(),
        }
    }

    /// The least size that is worth stopping a statement for.
    pub fn least(self, contenders: &[Contender]) -> Bytes {
        match self {
            Self::Total(limit) => (limit / 64).clamp(1, MEGABYTE),
            // Together they use more than is left, however small each is.
            Self::Room(room) if total(contenders.iter()) >= room.free.max(4 * MATERIAL) => MEGABYTE,
            Self::Room(room) => {
                let large = total(contenders.iter().filter(|it| it.size >= MATERIAL));
                let short_for_other_reasons = -room.spare() - large;
                // However short it is, a statement must not use up the rest.
                MATERIAL.max(short_for_other_reasons.min(room.free) / 8)
            }
        }
    }
}

pub fn total<'a>(contenders: impl Iterator<Item = &'a Contender>) -> Bytes {
    contenders.map(|contender| contender.size).sum()
}

pub fn choose(contenders: &[Contender], bound: Bound, mode: Mode, now: Nanos) -> Choice {
    let excess = -bound.spare(contenders);
    let only_warns = mode != Mode::Enforce;
    let is_chosen = |it: &Contender| it.stopped_at.is_some() || (only_warns && it.is_warned);
    let least = bound.least(contenders);
    let largest = (contenders.iter().enumerate())
        .filter(|(_, it)| !is_chosen(it) && !it.cannot_be_stopped && it.size >= least)
        .max_by_key(|(_, it)| it.size);
    let stop = largest.map_or(Choice::Nobody, |(position, _)| Choice::Stop(position));
    if only_warns {
        // As if those that were warned had been stopped.
        let gone = total(contenders.iter().filter(|it| is_chosen(it)));
        return if excess > gone { stop } else { Choice::Nobody };
    }
    let is_leaving = |it: &&Contender| it.stopped_at.is_some_and(|at| now - at < PATIENCE);
    let leaving = total(contenders.iter().filter(is_leaving));
    // One that another limit has stopped may be too small here to be worth the wait.
    let worth_waiting_for = largest.map_or(least, |(_, it)| it.size / 2).min(excess).max(1);
    match excess {
        ..=0 => Choice::Nobody,
        _ if leaving >= worth_waiting_for => Choice::Await,
        _ => stop,
    }
}
