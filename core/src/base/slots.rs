//! The index of a hash table of fixed size, in which a new entry evicts a neighbour.

use bytemuck::Zeroable;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// How many slots a lookup or an insert examines, whatever the size of the table.
const NEIGHBOURS: usize = 32;

/// Each slot holds its entry's identity, a hash that is never zero. The entries themselves are in an
/// array of the same length. Lookups need no lock; inserts must not overlap.
#[derive(Clone, Zeroable)]
pub struct Slots<Storage = &'static [AtomicU64]>(pub Storage);

pub type FixedSlots<const N: usize> = Slots<[AtomicU64; N]>;

impl<Storage: AsRef<[AtomicU64]>> Slots<Storage> {
    fn near(&self, identity: u64) -> impl Iterator<Item = usize> + use<Storage> {
        let size = self.0.as_ref().len();
        let first = ((u128::from(identity) * size as u128) >> 64) as usize;
        (first..first + NEIGHBOURS.min(size)).map(move |at| if at < size { at } else { at - size })
    }

    /// Zero for a vacant slot.
    pub fn identity_at(&self, slot: usize) -> u64 {
        self.0.as_ref()[slot].load(Acquire)
    }

    /// Entries are replaced but never removed, so the search stops at the first vacant slot.
    pub fn find(&self, identity: u64) -> Option<usize> {
        let slots = self.near(identity).map(|slot| (slot, self.identity_at(slot)));
        slots.take_while(|&(_, it)| it != 0).find(|&(_, it)| it == identity).map(|(slot, _)| slot)
    }

    /// Chooses the slot for a new entry: a vacant one, or else the one of least `worth`, which is
    /// `None` for an entry that must stay. Also returns the worth that would be lost.
    pub fn choose(
        &self,
        identity: u64,
        worth: impl Fn(usize) -> Option<f64>,
    ) -> Option<(usize, f64)> {
        if let Some(vacant) = self.near(identity).find(|&it| self.0.as_ref()[it].load(Relaxed) == 0)
        {
            return Some((vacant, 0.0));
        }
        let mut least = None;
        for (slot, worth) in self.near(identity).filter_map(|it| Some((it, worth(it)?))) {
            if worth <= 0.0 {
                return Some((slot, 0.0));
            }
            least = least.filter(|&(_, least)| least <= worth).or(Some((slot, worth)));
        }
        least
    }

    /// Call it once the entry is written.
    pub fn assign(&self, slot: usize, identity: u64) {
        self.0.as_ref()[slot].store(identity, Release);
    }

    /// For a table behind a lock: the entry's slot, and whether the caller must initialize it.
    pub fn find_or_insert(
        &self,
        identity: u64,
        worth: impl Fn(usize) -> Option<f64>,
    ) -> Option<(usize, bool)> {
        self.find(identity).map(|slot| (slot, false)).or_else(|| {
            let (slot, _) = self.choose(identity, worth)?;
            self.assign(slot, identity);
            Some((slot, true))
        })
    }

    pub fn occupied(&self) -> impl Iterator<Item = usize> {
        (0..self.0.as_ref().len()).filter(|&slot| self.identity_at(slot) != 0)
    }
}
