//! An outline as one line, in the words of `EXPLAIN`.

use super::outline::{IndexId, JoinMethod, Outline, ScanAccess, ScanSet};

/// What an outline has only as hashes.
pub trait OutlineNames {
    /// For a position in `Outline::scans`.
    fn alias(&self, position: usize) -> String;
    fn index(&self, index: IndexId) -> String;
}

impl Outline {
    /// For example: `Nested Loop (Seq Scan on a, Index Scan using b_pkey on b)`.
    pub fn describe(&self, names: &impl OutlineNames) -> String {
        let all = (1 << self.scans.len()) - 1;
        let notes = [(self.is_parallel, ", in parallel"), (self.uses_jit, ", with JIT")];
        let notes = notes.into_iter().filter_map(|(applies, note)| applies.then_some(note));
        self.describe_set(all, names) + &notes.collect::<String>()
    }

    /// The largest join in the set comes first. Subplans and the arms of a `UNION` follow.
    fn describe_set(&self, mut scans: ScanSet, names: &impl OutlineNames) -> String {
        let mut parts = Vec::new();
        while scans != 0 {
            let within = self.joins.iter().map(|it| it.scans()).filter(|it| it & !scans == 0);
            let largest = within.max_by_key(|it| it.count_ones()).and_then(|it| self.join_of(it));
            let Some(join) = largest else {
                parts.push(self.describe_scan(scans.trailing_zeros() as usize, names));
                scans &= scans - 1;
                continue;
            };
            let method = match join.method {
                JoinMethod::NestedLoop => "Nested Loop",
                JoinMethod::Hash => "Hash Join",
                JoinMethod::Merge => "Merge Join",
            };
            let [outer, inner] = [join.outer, join.inner].map(|it| self.describe_set(it, names));
            parts.push(format!("{method} ({outer}, {inner})"));
            scans &= !join.scans();
        }
        parts.join("; ")
    }

    fn describe_scan(&self, position: usize, names: &impl OutlineNames) -> String {
        let accesses = self.scans[position].accesses.iter().map(|access| match *access {
            ScanAccess::Sequential => "Seq Scan".to_owned(),
            ScanAccess::Index(index) => format!("Index Scan using {}", names.index(index)),
            ScanAccess::Bitmap(index) => format!("Bitmap Scan using {}", names.index(index)),
        });
        let how = accesses.collect::<Vec<_>>().join(" and ");
        let note = if self.scans[position].is_lookup { " for each row" } else { "" };
        format!("{} on {}{note}", if how.is_empty() { "Scan" } else { &how }, names.alias(position))
    }
}
