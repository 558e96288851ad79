//! Suggests the budget that a misspelt name was meant to be.

use crate::policy::config::{Budget, nearest};

/// Edit distance is too slow for thousands of names, so only this many are measured.
const SHORTLIST: usize = 32;

pub fn nearest_budget<'a>(name: &str, budgets: &'a [Budget]) -> Option<&'a str> {
    let mut shortlist: Vec<(usize, &str)> = budgets
        .iter()
        .map(|budget| (differing_middle(name, &budget.name), budget.name.as_str()))
        .collect();
    if shortlist.len() > SHORTLIST {
        shortlist.select_nth_unstable_by_key(SHORTLIST, |&(length, _)| length);
        shortlist.truncate(SHORTLIST);
    }
    nearest(name, shortlist.into_iter().map(|(_, other)| other))
}

/// How much of the longer name is left without the start and the end that the two share.
fn differing_middle(a: &str, b: &str) -> usize {
    let same = |(a, b): &(u8, u8)| a.eq_ignore_ascii_case(b);
    let start = a.bytes().zip(b.bytes()).take_while(same).count();
    let backwards = a.bytes().rev().zip(b.bytes().rev());
    let shared = start + backwards.take_while(same).count();
    a.len().max(b.len()) - shared.min(a.len()).min(b.len())
}
