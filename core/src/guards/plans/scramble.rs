//! Wrong outlines, for testing that forcing one does no harm.

use super::outline::{IndexId, Join, JoinMethod, Outline, ScanAccess, ScanSet};

impl Outline {
    /// Changes choices at random, the same for each seed. The result may name a missing index, or ask
    /// for a join that the query does not allow. `indexes` has the real indexes of each table.
    pub fn scrambled(&self, seed: u64, indexes: &[(u32, IndexId)]) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut wrong = self.clone();
        for scan in &mut wrong.scans {
            let own: Vec<_> = indexes.iter().filter(|it| it.0 == scan.item.table).collect();
            let index = random.choice(own).filter(|_| random.u8(..8) > 0).map_or(1, |it| it.1);
            scan.is_lookup &= random.bool();
            match random.u8(..5) {
                0 => scan.accesses = vec![ScanAccess::Sequential],
                1 => scan.accesses = vec![ScanAccess::Index(index)],
                2 => scan.accesses = vec![ScanAccess::Bitmap(index)],
                _ => {}
            }
        }
        let count = self.scans.len().max(1);
        let (first, second) = (random.usize(..count), random.usize(..count));
        let swap = |set: ScanSet| match (set >> first ^ set >> second) & 1 {
            1 => set ^ (1 << first | 1 << second),
            _ => set,
        };
        for Join { outer, inner, method } in &mut wrong.joins {
            (*outer, *inner) = (swap(*outer), swap(*inner));
            if random.u8(..3) == 0 {
                std::mem::swap(outer, inner);
            }
            *method = [JoinMethod::NestedLoop, JoinMethod::Hash, JoinMethod::Merge, *method]
                [random.usize(..4)];
        }
        wrong.joins.sort_unstable();
        wrong
    }
}
