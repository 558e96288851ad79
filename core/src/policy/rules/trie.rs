//! Finds the stored sets of terms that are subsets of a given one.

use super::terms::TermId;
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

/// A node's children and values end where those of the next node begin.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct TrieNode {
    first_child: u32,
    first_value: u32,
}

/// Nodes are in breadth-first order, and end with one that only closes the last one's ranges.
///
/// The root has a child for every term, so that one is found by its number. Other children are
/// searched, but there are few: terms get more common along a path, so a node with n children takes
/// about n * n uses of terms.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trie<T> {
    nodes: Vec<TrieNode>,
    /// The term that leads to each node. Siblings are in ascending order.
    labels: Vec<TermId>,
    values: Vec<T>,
}

impl<T> Default for Trie<T> {
    fn default() -> Self {
        Self { nodes: Vec::new(), labels: Vec::new(), values: Vec::new() }
    }
}

impl<T: Copy> Trie<T> {
    /// `entries` are sorted by path, and each path is ascending.
    pub fn new(term_count: usize, entries: &[(&[TermId], T)]) -> Self {
        let mut trie = Self::default();
        trie.labels.push(0);
        let mut queue = VecDeque::from([(entries, 0)]);
        while let Some((below, depth)) = queue.pop_front() {
            trie.open_node();
            let (here, mut below) = split_while(below, |path| path.len() == depth);
            trie.values.extend(here.iter().map(|&(_, value)| value));
            let mut all_terms = 0..term_count as TermId;
            while let Some(term) = match depth {
                0 => all_terms.next(),
                _ => below.first().map(|(path, _)| path[depth]),
            } {
                let child;
                (child, below) = split_while(below, |path| path[depth] == term);
                trie.labels.push(term);
                queue.push_back((child, depth + 1));
            }
        }
        trie.open_node();
        trie.nodes.shrink_to_fit();
        trie.labels.shrink_to_fit();
        trie.values.shrink_to_fit();
        trie
    }

    fn open_node(&mut self) {
        self.nodes.push(TrieNode {
            first_child: self.labels.len() as u32,
            first_value: self.values.len() as u32,
        });
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// Visits the value of every path that has only terms among `terms`, which are ascending.
    /// `pending` is working space, and is left empty.
    #[inline]
    pub fn visit_subsets(
        &self,
        terms: &[TermId],
        pending: &mut Vec<usize>,
        mut visit: impl FnMut(&T),
    ) {
        pending.push(0);
        while let Some(index) = pending.pop() {
            let Some([node, next]) = self.nodes.get(index..index + 2) else {
                continue;
            };
            let values = node.first_value as usize..next.first_value as usize;
            for value in self.values.get(values).unwrap_or_default() {
                visit(value);
            }
            let first = node.first_child as usize;
            let labels = self.labels.get(first..next.first_child as usize);
            let labels = labels.unwrap_or_default();
            if index == 0 {
                pending.extend(terms.iter().map(|&term| first + term as usize));
            } else if labels.len() <= terms.len() {
                for (child, label) in (first..).zip(labels) {
                    if terms.binary_search(label).is_ok() {
                        pending.push(child);
                    }
                }
            } else {
                for term in terms.iter().filter(|&term| labels.first() <= Some(term)) {
                    if let Ok(offset) = labels.binary_search(term) {
                        pending.push(first + offset);
                    }
                }
            }
        }
    }
}

type Entries<'a, T> = &'a [(&'a [TermId], T)];

fn split_while<'a, T>(
    entries: Entries<'a, T>,
    wanted: impl Fn(&[TermId]) -> bool,
) -> (Entries<'a, T>, Entries<'a, T>) {
    entries.split_at(entries.iter().take_while(|(path, _)| wanted(path)).count())
}
