//! Gives terms the ids by which the trie knows them.

use super::terms::TermId;

/// TermTable that are in exactly the same conditions.
#[derive(Clone, Copy, Default)]
struct TermGroup {
    /// How many conditions have them.
    uses: u32,
    /// The last condition that split this group, counted from 1, and the group that it split off.
    split_by: u32,
    split_off: u32,
}

/// Returns the new id of each term, and the number of ids. The rarest terms come first.
///
/// TermTable that are in exactly the same conditions share an id, since no rule can tell them apart. So a
/// list of a million tenants takes one path in the trie.
pub fn number_terms<'a>(
    term_count: usize,
    conditions: impl Iterator<Item = &'a [TermId]>,
) -> (Vec<TermId>, usize) {
    let mut groups = vec![TermGroup::default()];
    let mut group_of = vec![0_u32; term_count];
    for (number, any_of) in (1..).zip(conditions) {
        for &term in any_of {
            let (old, next) = (group_of[term as usize] as usize, groups.len() as u32);
            if groups[old].split_by != number {
                (groups[old].split_by, groups[old].split_off) = (number, next);
                // A term that is twice in this condition stays in the new group.
                let uses = groups[old].uses + 1;
                groups.push(TermGroup { uses, split_by: number, split_off: next });
            }
            group_of[term as usize] = groups[old].split_off;
        }
    }
    let mut in_use: Vec<_> = group_of.iter().map(|&it| (groups[it as usize].uses, it)).collect();
    in_use.sort_unstable();
    in_use.dedup();
    let mut ids = vec![0; groups.len()];
    for (id, &(_, group)) in (0..).zip(&in_use) {
        ids[group as usize] = id;
    }
    (group_of.into_iter().map(|group| ids[group as usize]).collect(), in_use.len())
}
