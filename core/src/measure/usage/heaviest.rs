//! Gives a few places to the heaviest of endless names, by the Space-Saving algorithm.

use super::history::MINUTES;
use crate::base::time::{MINUTE, Nanos};
use bytemuck::Zeroable;

#[derive(Clone, Copy, Zeroable)]
pub struct Heaviest<const PLACES: usize> {
    taken: usize,
    minute: i64,
    hashes: [u64; PLACES],
    /// A newcomer inherits its place's weight, so that it stays long enough to show its own.
    weights: [Nanos; PLACES],
    minutes_unseen: [u8; PLACES],
}

impl<const PLACES: usize> Heaviest<PLACES> {
    /// The places before this one are in use.
    pub fn taken(&self) -> usize {
        self.taken
    }

    pub fn find(&self, hash: u64) -> Option<usize> {
        self.hashes[..self.taken].iter().position(|&known| known == hash)
    }

    /// Returns the name's place, and whether it is new there.
    pub fn add(&mut self, hash: u64, weight: Nanos, now: Nanos) -> (usize, bool) {
        if now / MINUTE > self.minute {
            self.fade(now / MINUTE);
        }
        let known = self.find(hash);
        let at = known.unwrap_or_else(|| self.make_room());
        (self.hashes[at], self.minutes_unseen[at]) = (hash, 0);
        self.weights[at] += weight;
        (at, known.is_none())
    }

    fn make_room(&mut self) -> usize {
        if self.taken < PLACES {
            self.taken += 1;
            return self.taken - 1;
        }
        (0..PLACES).min_by_key(|&at| self.weights[at]).unwrap_or(0)
    }

    /// A weight halves each minute, and goes with the last of its history.
    fn fade(&mut self, minute: i64) {
        let passed = (minute - self.minute).min(MINUTES as i64) as u8;
        self.minute = minute;
        for (weight, unseen) in self.weights.iter_mut().zip(&mut self.minutes_unseen) {
            *unseen = unseen.saturating_add(passed);
            *weight = if usize::from(*unseen) < MINUTES { *weight >> passed } else { 0 };
        }
    }
}
