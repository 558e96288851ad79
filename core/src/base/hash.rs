//! Hashes on which several processes agree.

use std::hash::{Hash, Hasher};

/// The same on every server that runs this version.
pub fn stable_hash(value: &impl Hash) -> u64 {
    let mut hasher = xxhash_rust::xxh3::Xxh3Default::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// A hasher that every process derives from the same seed, and that clients cannot predict.
pub(crate) fn hasher(seed: u64) -> ahash::RandomState {
    let mut seeds = fastrand::Rng::with_seed(seed);
    ahash::RandomState::with_seeds(seeds.u64(..), seeds.u64(..), seeds.u64(..), seeds.u64(..))
}
