//! Lays rules out as paths of terms.

use super::conditions::{Condition, add_conditions, binds_superusers};
use super::counters::RuleCounters;
use super::numbering::number_terms;
use super::terms::{TermId, TermTable};
use super::trie::Trie;
use super::{Effect, NEVER, RuleAction, RuleId, RuleSet};
use crate::base::time::UnixMicros;
use crate::policy::config::{AddressBlock, AnyOf, EachKey, Mode, Rule};
use ahash::AHashMap;
use std::collections::BTreeMap;
use std::num::NonZeroU16;
use std::ops::{Range, RangeInclusive};

/// How many terms a rule's paths may have for each value that is written in it, so that lists cannot
/// multiply into more than the postmaster can hold. In a large policy it falls towards the lower end,
/// to keep the terms of all paths near `ALL_TERMS`.
const TERMS_PER_VALUE: RangeInclusive<usize> = 2..=16;
const ALL_TERMS: usize = 2_000_000;

struct RuleDraft<'a> {
    rule: &'a Rule,
    budget: Option<(u16, Mode)>,
    conditions: Vec<Condition>,
    /// Each with the length of its prefix. A Unix socket has none.
    addresses: Vec<(TermId, Option<u8>)>,
    binds_superusers: bool,
    expires_at: UnixMicros,
}

#[derive(Default)]
pub struct RuleSetBuilder<'a> {
    terms: TermTable,
    drafts: Vec<RuleDraft<'a>>,
    ids: Vec<RuleId>,
    numbers: AHashMap<RuleId, usize>,
    /// The terms of all paths, one path after the other.
    paths: Vec<TermId>,
    ends: Vec<(Range<usize>, Effect)>,
    further_conditions: BTreeMap<u32, Vec<Condition>>,
    each_keys: Vec<EachKey>,
    each_positions: AHashMap<&'a EachKey, Option<NonZeroU16>>,
    /// Numbers the groups of rivals, by their other conditions and their mode.
    rivals: AHashMap<(Vec<Condition>, Mode), u32>,
}

impl<'a> RuleSetBuilder<'a> {
    pub fn with_capacity(rules: usize) -> Self {
        let (drafts, numbers) = (Vec::with_capacity(rules), AHashMap::with_capacity(rules));
        Self { drafts, numbers, ..Self::default() }
    }

    /// `budget` is a position and its mode, or `None` for an exemption from all.
    pub fn add(&mut self, rule: &'a Rule, id: RuleId, budget: Option<(u16, Mode)>) {
        let expires_at = rule.expires_at.unwrap_or(NEVER);
        let number = *self.numbers.entry(id).or_insert(self.drafts.len());
        // Of rules that differ only in their expiry, the one that lasts longest stands for all.
        if let Some(twin) = self.drafts.get_mut(number) {
            twin.expires_at = twin.expires_at.max(expires_at);
            return;
        }
        let conditions = add_conditions(rule, &mut self.terms);
        let addresses = (rule.remote_address.iter().flat_map(AnyOf::iter))
            .map(|&block| match block {
                AddressBlock::Local => (self.terms.add_address(block), None),
                AddressBlock::Net(net) => (self.terms.add_address(block), Some(net.prefix_len())),
            })
            .collect();
        self.ids.push(id);
        let binds_superusers = binds_superusers(rule);
        self.drafts.push(RuleDraft {
            rule,
            budget,
            conditions,
            addresses,
            binds_superusers,
            expires_at,
        });
    }

    pub fn finish(mut self) -> RuleSet {
        let mut drafts = std::mem::take(&mut self.drafts);
        let conditions = drafts.iter().flat_map(|draft| {
            // Each address stands alone, since its prefix length is part of its effect.
            let addresses = draft.addresses.iter().map(|(term, _)| std::slice::from_ref(term));
            draft.conditions.iter().map(Vec::as_slice).chain(addresses)
        });
        let (new_ids, id_count) = number_terms(self.terms.count(), conditions);
        self.terms.renumber(&new_ids);
        drafts.iter_mut().for_each(|draft| draft.renumber(&new_ids));
        let values: usize = drafts.iter().map(RuleDraft::values).sum();
        let terms_per_value =
            (ALL_TERMS / values.max(1)).clamp(*TERMS_PER_VALUE.start(), *TERMS_PER_VALUE.end());
        for (number, draft) in (0..).zip(drafts) {
            self.add_paths(number, &draft, draft.values() * terms_per_value);
        }
        let mut entries: Vec<(&[TermId], Effect)> =
            self.ends.into_iter().map(|(path, effect)| (&self.paths[path], effect)).collect();
        entries.sort_unstable();
        self.ids.shrink_to_fit();
        RuleSet {
            trie: Trie::new(id_count, &entries),
            terms: self.terms,
            each_keys: self.each_keys,
            further_conditions: self.further_conditions,
            counters: RuleCounters::new(self.ids, &RuleCounters::default()),
        }
    }

    fn add_paths(&mut self, number: u32, draft: &RuleDraft<'a>, max_terms: usize) {
        let (chosen, further) = draft.conditions_for_paths(max_terms);
        let effect = Effect {
            rule: number,
            action: RuleAction::ExemptFromAll,
            each: draft.rule.each.as_ref().and_then(|key| self.each_position(key)),
            has_further_conditions: !further.is_empty(),
            binds_superusers: draft.binds_superusers,
            expires_at: draft.expires_at,
        };
        if effect.has_further_conditions {
            self.further_conditions.insert(number, further);
        }
        let mut rivals = None;
        let addresses = draft.addresses.iter().map(|&(term, prefix)| (Some(term), prefix));
        let no_address = draft.addresses.is_empty().then_some((None, None));
        for (address, prefix) in addresses.chain(no_address) {
            let action = match (draft.budget, prefix) {
                (None, _) => RuleAction::ExemptFromAll,
                (Some((budget, _)), _) if draft.rule.exempt => RuleAction::Exempt { budget },
                (Some((budget, mode)), Some(prefix)) => {
                    let rivals = *rivals.get_or_insert_with(|| self.rivals_of(draft, mode));
                    RuleAction::ApplyIfLongest { budget, rivals, prefix }
                }
                (Some((budget, _)), None) => RuleAction::Apply { budget },
            };
            for mut choice in 0..chosen.iter().map(|any_of| any_of.len()).product() {
                let start = self.paths.len();
                for any_of in &chosen {
                    self.paths.push(any_of[choice % any_of.len()]);
                    choice /= any_of.len();
                }
                self.paths.extend(address);
                self.paths[start..].sort_unstable();
                self.ends.push((start..self.paths.len(), Effect { action, ..effect }));
            }
        }
    }

    fn rivals_of(&mut self, draft: &RuleDraft, mode: Mode) -> u32 {
        let next = self.rivals.len() as u32;
        *self.rivals.entry((draft.conditions.clone(), mode)).or_insert(next)
    }

    /// The position fits in 16 bits, since there are no more keys than budgets.
    fn each_position(&mut self, key: &'a EachKey) -> Option<NonZeroU16> {
        *self.each_positions.entry(key).or_insert_with(|| {
            self.each_keys.push(key.clone());
            NonZeroU16::new(self.each_keys.len() as u16)
        })
    }
}

impl RuleDraft<'_> {
    fn values(&self) -> usize {
        self.conditions.iter().map(Vec::len).sum::<usize>() + self.addresses.len()
    }

    /// Applies the new ids, and sorts the conditions from the rarest to the most common.
    fn renumber(&mut self, new_ids: &[TermId]) {
        for any_of in &mut self.conditions {
            any_of.iter_mut().for_each(|term| *term = new_ids[*term as usize]);
            any_of.sort_unstable();
            any_of.dedup();
        }
        self.conditions.sort_unstable_by_key(|any_of| any_of.last().copied());
        self.addresses.iter_mut().for_each(|(term, _)| *term = new_ids[*term as usize]);
    }

    /// Splits the conditions in two: the rarest, which fit in the paths, and those to check afterwards.
    fn conditions_for_paths(&self, max_terms: usize) -> (Vec<&Condition>, Vec<Condition>) {
        let (mut paths, mut depth) = (self.addresses.len().max(1), self.addresses.len().min(1));
        let (mut chosen, mut further) = (Vec::new(), Vec::new());
        for any_of in &self.conditions {
            if paths.saturating_mul(any_of.len() * (depth + 1)) <= max_terms {
                (paths, depth) = (paths * any_of.len(), depth + 1);
                chosen.push(any_of);
            } else {
                further.push(any_of.clone());
            }
        }
        (chosen, further)
    }
}
