//! Builds a rule set, and finds the rules that can have no effect.

use super::nearest::nearest_budget;
use super::terms::{TermId, Terms};
use super::trie::Trie;
use super::{Action, Effect, NEVER, RuleProblem, RuleSet};
use crate::config::{AddressBlock, Budget, EachKey, Mode, Rule};
use ahash::AHashMap;
use std::cmp::Reverse;
use std::ops::Range;

/// A suggestion looks at every budget, so not every rule can have one.
const MAX_SUGGESTIONS: usize = 100;

impl RuleSet {
    /// Also returns the rules that are inert, in order.
    pub fn compile(rules: &[Rule], budgets: &[Budget]) -> (RuleSet, Vec<RuleProblem>) {
        let mut resolver = Resolver::new(budgets);
        let mut builder = Builder::default();
        let mut problems = Vec::new();
        for (index, rule) in rules.iter().enumerate() {
            match resolver.budget_of(rule) {
                Ok(Some((_, Mode::Off))) => {}
                Ok(budget) => builder.add(rule, budget),
                Err(problem) => problems.push(RuleProblem { index, problem }),
            }
        }
        (builder.finish(), problems)
    }
}

struct Resolver<'a> {
    budgets: &'a [Budget],
    positions: AHashMap<&'a str, usize>,
    /// For each budget, the key of the first rule that gave it one.
    each_keys: Vec<Option<&'a EachKey>>,
    unknown_names: usize,
}

impl<'a> Resolver<'a> {
    fn new(budgets: &'a [Budget]) -> Self {
        let names = budgets.iter().map(|budget| budget.name.as_str());
        Self {
            budgets,
            positions: names.zip(0..).collect(),
            each_keys: vec![None; budgets.len()],
            unknown_names: 0,
        }
    }

    /// The budget's position and mode, or `None` for an exemption from all.
    fn budget_of(&mut self, rule: &'a Rule) -> Result<Option<(u32, Mode)>, String> {
        let name = match &rule.budget {
            Some(name) => name.as_str(),
            None if rule.exempt => return Ok(None),
            None => return Err("the rule names no budget".to_owned()),
        };
        let Some(&position) = self.positions.get(name) else {
            return Err(self.describe_unknown(name));
        };
        if let (Some(key), false) = (&rule.each, rule.exempt) {
            let first = *self.each_keys[position].get_or_insert(key);
            if first != key {
                return Err(format!(
                    "budget \"{name}\" already has the each key \"{}\", and cannot also have \"{}\"",
                    first, key
                ));
            }
        }
        Ok(Some((position as u32, self.budgets[position].mode)))
    }

    fn describe_unknown(&mut self, name: &str) -> String {
        let mut problem = format!("budget \"{name}\" does not exist");
        self.unknown_names += 1;
        if self.unknown_names <= MAX_SUGGESTIONS
            && let Some(nearest) = nearest_budget(name, self.budgets)
        {
            problem += &format!("; did you mean \"{nearest}\"?");
        }
        problem
    }
}

#[derive(Default)]
struct Builder<'a> {
    terms: Terms,
    /// The terms of all rules, one rule after the other.
    paths: Vec<TermId>,
    rules: Vec<(Range<usize>, Effect)>,
    each_keys: Vec<EachKey>,
    each_positions: AHashMap<&'a EachKey, u32>,
    /// Numbers the groups of rivals, by their other terms and their mode.
    rivals: AHashMap<(Vec<TermId>, Mode), u32>,
}

impl<'a> Builder<'a> {
    fn add(&mut self, rule: &'a Rule, budget: Option<(u32, Mode)>) {
        let start = self.paths.len();
        self.terms.add_conditions(rule, &mut self.paths);
        let action = match (budget, rule.remote_address) {
            (None, _) => Action::ExemptFromAll,
            (Some((budget, _)), _) if rule.exempt => Action::Exempt { budget },
            (Some((budget, mode)), Some(AddressBlock::Net(net))) => Action::ApplyIfLongest {
                budget,
                rivals: self.rivals_of(self.paths[start..].to_vec(), mode),
                prefix: net.prefix_len(),
            },
            (Some((budget, _)), _) => Action::Apply { budget },
        };
        if let Some(block) = rule.remote_address {
            self.paths.push(self.terms.add_address(block));
        }
        let effect = Effect {
            action,
            each: rule.each.as_ref().map(|key| self.each_position(key)),
            binds_superusers: binds_superusers(rule),
            expires_at: rule.expires_at.unwrap_or(NEVER),
        };
        self.rules.push((start..self.paths.len(), effect));
    }

    fn rivals_of(&mut self, mut other_terms: Vec<TermId>, mode: Mode) -> u32 {
        other_terms.sort_unstable();
        let next = self.rivals.len() as u32;
        *self.rivals.entry((other_terms, mode)).or_insert(next)
    }

    fn each_position(&mut self, key: &'a EachKey) -> u32 {
        *self.each_positions.entry(key).or_insert_with(|| {
            self.each_keys.push(key.clone());
            self.each_keys.len() as u32 - 1
        })
    }

    fn finish(mut self) -> RuleSet {
        let term_count = self.terms.renumber_by_rarity(&mut self.paths);
        for (path, _) in &self.rules {
            self.paths[path.clone()].sort_unstable();
        }
        let mut entries: Vec<(&[TermId], Effect)> =
            (self.rules.into_iter()).map(|(path, effect)| (&self.paths[path], effect)).collect();
        // Of rules that differ only in their expiry, the one that lasts longest stands for all.
        entries.sort_unstable_by_key(|&(path, effect)| (path, Reverse(effect)));
        entries.dedup_by_key(|&mut (path, effect)| (path, effect.action, effect.each));
        RuleSet {
            trie: Trie::new(term_count, &entries),
            terms: self.terms,
            each_keys: self.each_keys,
        }
    }
}

/// A broad rule must not lock out an administrator.
fn binds_superusers(rule: &Rule) -> bool {
    rule.exempt
        || !rule.tags.is_empty()
        || matches!(rule.each, Some(EachKey::Tag(_)))
        || rule.username.is_some()
        || rule.role.is_some()
        || rule.application_name.is_some()
        || rule.query_id.is_some()
}
